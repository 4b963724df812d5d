"""From a whole image to a table with one row a source."""
