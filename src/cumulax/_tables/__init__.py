"""Tables, read and written: text, Parquet, npz and DataFrames."""
