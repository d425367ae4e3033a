"""What is wrong with a real detector, found from its own readings.

These are decisions about one sinogram ``(views, bins)`` of line integrals, made in NumPy. A fault stays in its bin
while the object turns. Only an object that is centred on the axis does so too, and that shows on both sides of the
central bin. An area detector is searched row by row with the same code.

    repair, area    all repairs in their order, of a sinogram and of a cone's projections
    exposure        the first of them: ``views`` without a beam or with another output of the tube, the ``field``'s
                    shadows and shading, and ``saturation``
    bins, pixels    dead, stuck and hot elements, likewise
    rings           uneven gains
    air             a flat field that differs from the scan's air
"""
