"""From the text of a cell to numbers, dates and degrees."""
