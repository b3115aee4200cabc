"""Internal: parsing delimited text and workbooks into tables of numbers and dates."""
