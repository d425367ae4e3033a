"""What is done to a scan before a method sees it.

scans           the steps below for whole scans and batches, in place
readings        broken readings, and data of the wrong kind
detector/       dead bins, uneven gains and the level of air
alignment/      whether the geometry fits the readings, and the one that fits best
levels          a scale for data that have none
field_of_view   the detector and the grid to solve on: ``truncation`` widens the one, and ``working_grid`` the other;
                ``surroundings`` subtracts what lies far beside a cone's volume
"""
