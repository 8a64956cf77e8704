"""Text or a workbook to columns of numbers, times and words."""
