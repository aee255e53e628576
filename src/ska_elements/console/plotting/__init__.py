"""What a plot shows: live and archived values, as figures for Plotly's script and as CSV."""
