"""Released import paths, which configs and users' programs name. The code is in ``learning``."""
