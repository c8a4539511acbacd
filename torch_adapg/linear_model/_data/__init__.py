"""The design matrix and the targets, checked and on their device."""

from .block import Block, DenseBlock, make_block
from .design import EPS, DenseDesign, Design, SparseDesign, chunk_rows, cut, read, upload
from .folds import folds
from .limits import check_coefficients, check_size
from .reading import Data, Targets, on_host, read_column, read_data, read_design
from .standardization import Standardization
