"""Fit a competing-risks joint model to the PBC data: `python -m jmstats.demo`."""

from __future__ import annotations

from jmstats.datasets import load_pbc
from jmstats.model import JointModel


def main() -> None:
    """Relate log bilirubin to liver transplant (cause 1) and death (cause 2)."""
    long, surv = load_pbc()
    model = JointModel.from_formula(
        long_formula="log(bili) ~ year + sex",
        surv_formula="Surv(years, status) ~ age + sex",
        random="~ year | id",
        data=long,
        surv_data=surv,
    )
    print(model.fit().summary())


if __name__ == "__main__":
    main()
