"""Alenezi and Tsokos: the power law process under the Higgins-Tsokos loss."""
