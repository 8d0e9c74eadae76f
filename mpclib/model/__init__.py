"""What a sounder records: paths, arrays, element patterns and the algebra that joins them."""
