"""Arrays and tables, as users save them.

All text takes one way. `sheet` cuts it into cells, `table` finds the header and parses the numbers, and `columns` looks
each heading up in a vocabulary of `names`. Waveforms, spectra and responses each supply their vocabulary.
"""
