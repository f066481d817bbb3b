"""Write the frozen model of the current format: ``python -m tests.store.freeze``.

Run it only while that format is unreleased. Afterwards users' models are like these files.
"""

import json
from pathlib import Path

import nsde_risk as nr
from nsde_risk.store.model import FORMAT_VERSION
from tests.normal_engine import Normal

FOLDER = Path(__file__).with_name(f"frozen_{FORMAT_VERSION}")
BOOK = Path(__file__).with_name("frozen_2") / "book.csv"


def risk(folder, case):
    """Return the book's value, VaR and ES under a saved model, for one engine and horizon."""
    engine = Normal if case["engine"] == "normal" else case["engine"]
    found = nr.value_at_risk(folder, BOOK, engine=engine, horizon=case["horizon"])
    return {"value": found.value, "var": found.var, "es": found.es}


def freeze():
    """Save a small model of listed chains, with built-in learners and a user's, and its risk."""
    span = {"start": "2016-05-02", "end": "2017-06-27", "underlyings": ["SYN1"], "faults": 0.02}
    chains = nr.synthetic_market(chains=True, days=[130], deltas=[0.1, 0.9], strike_step=50, **span)
    model = nr.fit(
        chains,
        "2017-06-01",
        dataset={"lattice_days": [30, 60], "lattice_deltas": [0.25, 0.4, 0.5, 0.6, 0.75]},
        factors={"secondary": 2},
        dynamics={
            "epochs": 4,
            "width": 8,
            "index_width": 4,
            "ensemble": 2,
            "inputs": ["factors", "realised"],
        },
        network={"activation": "silu"},
        engines={"normal": Normal(1.5), "nsde": None, "nsde_filtered": None, "nsde_adaptive": None},
    )
    nr.save_model(model, FOLDER)
    cases = [
        {"engine": engine, "horizon": horizon}
        for engine in ("nsde", "nsde_filtered", "nsde_adaptive", "fhs_iv", "normal")
        for horizon in (1, 5)
    ]
    expected = [case | risk(FOLDER, case) for case in cases]
    (FOLDER / "expected.json").write_text(json.dumps(expected, indent=2) + "\n")


if __name__ == "__main__":
    freeze()
