"""From the columns of a table to the records of a model: responses, weights, offsets, times and relationships."""
