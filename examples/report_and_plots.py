"""Write the HTML report, and put some of its plots into a figure of your own."""

from matplotlib.figure import Figure

import trackfit

trackfit.simulate("floating", 5_000, "events.h5")
trackfit.fit("events.h5", "tracks.h5", methods="ls-cog2,ls-eta,mean")

comparison = trackfit.compare("tracks.h5", report="report.html")
print(comparison.verdict)

figure = Figure((12, 3.5), layout="constrained")
left, middle, right = figure.subplots(1, 3)
comparison.plot_errors("tx", ax=left)  # each method's error of the slope
comparison.plot_cog("cog3", ax=middle)  # the three-strip centre of gravity of all hits
comparison.plot_track(0, ax=right)  # the first track, with its hits' likelihoods
figure.savefig("plots.png")
