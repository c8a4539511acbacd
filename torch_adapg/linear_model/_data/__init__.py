"""The design matrix and the targets, checked and on their device."""

from .block import EPS, Block, DenseBlock, make_block
from .design import DenseDesign, Design, cut, is_local, read, upload
from .folds import folds
from .reading import Data, on_host, read_column, read_data, read_design
