"""Reading tensors from files."""

from aoadmm.io._dataset import Dataset
from aoadmm.io._read import read
from aoadmm.io._request import ReadError

__all__ = ["Dataset", "ReadError", "read"]
