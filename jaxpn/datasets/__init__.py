"""Public data that ships with jaxpn."""

from importlib.resources import files
from io import BytesIO
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl

__all__ = ["licorice"]


def licorice() -> "pl.DataFrame":
    """A randomized trial of a licorice gargle before intubation: 235 patients, 2 without outcomes.

    `treat` is 1 for licorice and 0 for sugar water. Pain scores run from 0 to 10.

    The trial is by Ruetzler et al. (2013), Anesthesia & Analgesia 117, 614-621. Amy Nowacki prepared the
    data for teaching, and the R package medicaldata (MIT licence) distributes it.

    >>> licorice().shape
    (235, 19)
    """
    import polars as pl

    content = (files(__name__) / "licorice.csv").read_bytes()
    return pl.read_csv(BytesIO(content), infer_schema_length=None)
