# The UCI cuff-less set: Part_N.mat files (MATLAB v5 or v7.3), or three-row CSV files.
name: uci
root: ???
