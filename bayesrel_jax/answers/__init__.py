"""From a data set and a question to finished answers: what `fit` and its command do."""
