"""What every layer needs: checks of arguments, warnings, progress, plots and hooks."""
