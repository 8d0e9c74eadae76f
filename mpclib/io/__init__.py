from mpclib.io.files import InputError
from mpclib.io.paths import path_columns, read_paths, write_paths
from mpclib.io.qd import read_qd

__all__ = ["InputError", "path_columns", "read_paths", "read_qd", "write_paths"]
