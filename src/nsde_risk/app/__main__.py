"""The entry point of ``python -m nsde_risk.app``, which is the ``nsde-risk`` command."""

from nsde_risk.app.cli import main

if __name__ == "__main__":
    main()
