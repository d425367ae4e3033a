"""Arrays in files, whatever they hold.

formats         from a file's suffix to its arrays; it reads .raw, .npy and .npz itself
stored          ``StoredArray``, which stays on disk until a part of it is fetched
slicing         fetching slice by slice in one pass, however the array is chunked
hdf5, matlab, tiff      the other formats; ``hdf5_storage`` finds data that are missing
"""
