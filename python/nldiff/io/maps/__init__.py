"""Georeferenced rasters: GeoTIFF, Esri ASCII grids and CF NetCDF."""
