"""Run folders, finished and unfinished.

folders         the names of the results, claiming a folder, and writing into it atomically
ledger          the finished slices of an unfinished run
checkpoints     the states of a long loop within one volume
earlier         what --overwrite may remove
"""
