"""The morning sheet as a screen, a page and a workbook."""
