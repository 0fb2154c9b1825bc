"""What people see: terminal output, plots and pages."""
