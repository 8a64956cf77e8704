// Draws the part of `data` (see reports/zoom.py) that is in view, and again after every zoom.
const BINS = 1200; // across the view
const LANDMARKS_UP_TO_S = 120;
const MAX_EVENTS = 40;
const SETTINGS = { scrollZoom: true, displayModeBar: false, doubleClick: false, responsive: true };
const AXES = ["y2", "y3", "y4", "y5"]; // of the tracks; "y" lies behind them all
const DOMAINS = [[0.79, 1], [0.46, 0.76], [0.23, 0.43], [0, 0.2]];
const LABEL_PLACE = { textposition: "end", textangle: 0, xanchor: "left", yanchor: "top" };
const plot = document.getElementById("tracks");

function decoded(text, ArrayType) {
  const characters = atob(text), bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new ArrayType(bytes.buffer);
}

const waves = data.waves.map(wave => ({
  levels: decoded(wave.levels, Uint8Array),
  low: decoded(wave.low, Float64Array),
  step: decoded(wave.step, Float64Array),
  colour: wave.colour,
}));
const upstrokesS = Float64Array.from(decoded(data.beats.upstroke_ms, Int32Array), ms => ms / 1000);
const intervalsMs = decoded(data.beats.interval_ms, Int16Array);
const isNormal = decoded(data.beats.normal, Uint8Array);
const landmarks = data.beats.landmarks.map(
  each => ({ ...each, offsetsMs: decoded(each.offsets_ms, Int16Array) }));

// Returns a wave's value at one of its points, or NaN if it has none.
function valueAt(wave, point) {
  const level = wave.levels[point], window = Math.floor(point / data.points);
  return level === data.missing ? NaN : wave.low[window] + level * wave.step[window];
}

// Returns a wave's value between its points.
function valueAtTime(wave, timeS) {
  const place = timeS * data.fs_hz, point = Math.floor(place), share = place - point;
  return (1 - share) * valueAt(wave, point) + share * valueAt(wave, point + 1);
}

// Returns a wave as a line. Where a bin has many points, it keeps the lowest and the highest.
function waveTrace(wave, yaxis, startS, endS) {
  const first = Math.max(0, Math.floor(startS * data.fs_hz));
  const stop = Math.min(wave.levels.length, Math.ceil(endS * data.fs_hz) + 1);
  const binPoints = stop - first > 4 * BINS ? Math.ceil((stop - first) / BINS) : 1;
  const x = [], y = [];
  for (let bin = first; bin < stop; bin += binPoints) {
    let low = Infinity, high = -Infinity;
    for (let point = bin; point < Math.min(bin + binPoints, stop); point++) {
      const value = valueAt(wave, point);
      if (value < low) low = value;
      if (value > high) high = value;
    }
    for (const value of binPoints === 1 ? [low] : [low, high]) {
      x.push(bin / data.fs_hz);
      y.push(Number.isFinite(value) ? value : null);
    }
  }
  const line = { color: wave.colour, width: 1.2 };
  return { x, y, yaxis, line, mode: "lines", name: "", showlegend: false };
}

// Returns the markers of each kind of landmark, on the filtered PPG.
function landmarkTraces(beats) {
  return landmarks.map(landmark => {
    const found = beats.filter(beat => landmark.offsetsMs[beat] !== data.missing_offset_ms);
    const x = found.map(beat => upstrokesS[beat] + landmark.offsetsMs[beat] / 1000);
    const y = x.map(timeS => valueAtTime(waves[1], timeS));
    const marker = { color: landmark.colour, symbol: landmark.symbol, size: 7 };
    return { x, y, marker, yaxis: AXES[1], mode: "markers", name: landmark.name };
  });
}

// Returns the intervals of the normal beats and of the others, evenly thinned if many.
function intervalTraces(beats) {
  const every = Math.ceil(beats.length / (2 * BINS));
  const thinned = beats.filter((_, i) => i % every === 0);
  return Object.entries(data.interval_colours).map(([name, color]) => {
    const shown = thinned.filter(beat => Boolean(isNormal[beat]) === (name === "normal"));
    const x = shown.map(beat => upstrokesS[beat]), y = shown.map(beat => intervalsMs[beat]);
    return { x, y, name, yaxis: AXES[3], mode: "markers", marker: { color, size: 4 } };
  });
}

// Returns a shaded area for each reason of rejection, on an axis that spans all the tracks.
function rejectedTraces(startS, endS) {
  const byReason = {};
  for (const [fromS, toS, reason, fillcolor] of data.rejected) {
    if (toS <= startS || fromS >= endS) continue;
    byReason[reason] ??= { x: [], y: [], fillcolor, name: `rejected: ${reason}` };
    byReason[reason].x.push(fromS, fromS, toS, toS, null);
    byReason[reason].y.push(0, 1, 1, 0, null);
  }
  const style = { yaxis: "y", mode: "none", fill: "toself", opacity: 0.25, hoverinfo: "skip" };
  return Object.values(byReason).map(trace => ({ ...trace, ...style }));
}

// Returns the axes for a view, with a labelled line at each phase's start and each tag.
function layoutOf(startS, endS) {
  const events = data.events.filter(([timeS]) => timeS >= startS && timeS < endS);
  const layout = {
    margin: { t: 30, r: 10, b: 45, l: 70 },
    plot_bgcolor: "rgba(0,0,0,0)",
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: {
      range: [startS, endS], anchor: AXES[3], title: { text: "time from the start (s)" },
      hoverformat: ".3f", exponentformat: "none", zeroline: false,
    },
    yaxis: { domain: [0, 1], range: [0, 1], visible: false, fixedrange: true },
    shapes: events.slice(0, MAX_EVENTS).map(([timeS, name]) => ({
      type: "line", x0: timeS, x1: timeS, yref: "paper", y0: 0, y1: 1,
      line: { width: 1, dash: "dot" },
      // Plotly would read a user's < as markup.
      label: { text: name.replaceAll("<", "&lt;"), ...LABEL_PLACE },
    })),
  };
  AXES.forEach((axis, track) => {
    const title = { text: data.titles[track].replace(" (", "<br>("), font: { size: 12 } };
    const settings = { domain: DOMAINS[track], title, fixedrange: true, zeroline: false };
    layout[axis.replace("y", "yaxis")] = settings;
  });
  return layout;
}

// Draws the stretch between two times.
function show(startS, endS) {
  const beats = [...upstrokesS.keys()].filter(
    beat => upstrokesS[beat] >= startS && upstrokesS[beat] <= endS);
  const traces = [
    ...waves.map((wave, track) => waveTrace(wave, AXES[track], startS, endS)),
    ...(endS - startS <= LANDMARKS_UP_TO_S ? landmarkTraces(beats) : []),
    ...intervalTraces(beats),
    ...rejectedTraces(startS, endS),
  ];
  document.getElementById("view").textContent =
    `In view: ${(endS - startS).toFixed(1)} s with ${beats.length} beats.`;
  return Plotly.react(plot, traces, layoutOf(startS, endS), SETTINGS);
}

// Zooms to the stretch that the address ends in, such as #60-70, as dragging across it would.
function zoomToAddress() {
  const [startS, endS] = location.hash.slice(1).split("-").map(Number);
  if (startS < endS) Plotly.relayout(plot, { "xaxis.range": [startS, endS] });
}

show(0, data.duration_s).then(() => {
  plot.on("plotly_relayout", () => show(...plot.layout.xaxis.range));
  plot.on("plotly_doubleclick", () => show(0, data.duration_s));
  addEventListener("hashchange", zoomToAddress);
  zoomToAddress();
});
