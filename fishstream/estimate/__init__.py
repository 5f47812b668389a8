"""Estimates a camera's layout, lenses and orientation from its pictures.

Start at `probe`, through which `jobs/plan.py` asks for estimates, and `result`, which reports them.

    layout          layout_detection, layout_cues
    image circles   circles, circle_refinement, ellipse
    mount and roll  orientation
    two lenses      pair_fit, overlap, pair_model, vignetting
    straight edges  edge_chains, edge_fov, edge_curve
    rotating video  self_calibration, corner_tracking, bundle_adjustment
    chessboards     board_detection, board_calibration, board_plots
    shared          pictures, networks, lens_curve, fit_diagram

Only `board_calibration` uses a solver from SciPy. The Gauss-Newton loops in `ellipse`, `circles`,
`pair_model` and `edge_curve` are written out because every `convert` runs them, and importing SciPy
would add about a third to its start-up. They share no more than `np.linalg.solve`: each has its own
weights, prior and step rule. `bundle_adjustment` marginalises its depths, which SciPy cannot do.
"""
