"""What the rows of an array stand for: dates and series. These modules import pandas."""
