// The viewer's plots. Each function takes what is `shown` and a width in pixels, and returns the data
// and the layout for plotly. `shown` has the `round` as viewer.py encodes it, the lanes of the chosen
// `sensor` (undefined if none sent) and `antenna`, the picked `symbol`, and the `view` of the time
// axis. A lane is one waveform. Times are in samples of the frame, and only axes are in microseconds.
const BUCKETS = 600; // across the plot; one that holds several samples is drawn by its extremes
const MOST_MARKERS = 160, MOST_PREFIXES = 48, DENSITY_CELLS = 80;
const THIN = 4; // if I spans this many times as much as Q, each axis gets its own scale
const FONT = { family: "system-ui, sans-serif", size: 12 }, LETTER = 6.4, LINE = 16; // pixels
const MARGIN = { l: 56, r: 8, b: 42 };

function integers(text) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Int16Array(bytes.buffer);
}

const microseconds = (round, time) => (1e6 * time) / round.rateHz;
const symbolLength = (round) => round.fftSize + round.prefix;
const signed = (value) => value.toFixed(1).replace("-", "−");
const sensorName = ({ sensor }) => (sensor ? `sensor ${sensor.number}` : "no sensor sent");
const serverName = ({ round, antenna }) => (round.antennas.length > 1 ? `antenna ${antenna.number}` : "the server");
const axis = (text, more) => ({ title: { text, standoff: 4 }, fixedrange: true, zeroline: false, ...more });

// Return a layout whose title names the scheme and the sweep point, and then has these `lines`.
// Its `legend`, if it has one, lies between the title and the plot.
function titled(round, width, lines, legend = false) {
  const words = new RegExp(`\\S.{0,${Math.floor((width - 40) / LETTER)}}(?= |$)|\\S+`, "g");
  const rows = [round.title, ...lines].flatMap((line) => line.match(words) ?? []);
  const text = rows.map((row) => row.replaceAll("&", "&amp;").replaceAll("<", "&lt;")).join("<br>");
  return {
    font: FONT, dragmode: false, showlegend: legend, margin: { ...MARGIN, t: 16 + LINE * rows.length + 22 * legend, autoexpand: false },
    title: { text, font: { size: 12 }, x: 0, xanchor: "left", y: 1, yanchor: "top", pad: { t: 18, l: 4 } },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", itemdoubleclick: false },
  };
}

// Return the points to draw for I (part 0) or Q (part 1) of a lane within the view.
function curve({ round, view }, lane, part) {
  const x = [], y = [];
  const add = (index, value) => {
    x.push(microseconds(round, index + lane.start));
    y.push(value * lane.step);
  };
  const first = Math.max(Math.floor(view[0]) - lane.start, 0);
  const last = Math.min(Math.ceil(view[1]) + 1 - lane.start, lane.length);
  const width = view[1] - view[0] > 4 * BUCKETS ? Math.ceil((view[1] - view[0]) / BUCKETS) : 1;
  for (let at = first; at < Math.min(last, lane.exact); at += width) {
    let least = at, greatest = at;
    for (let n = at + 1; n < Math.min(at + width, lane.exact); n++) {
      if (lane.iq[2 * n + part] < lane.iq[2 * least + part]) least = n;
      if (lane.iq[2 * n + part] > lane.iq[2 * greatest + part]) greatest = n;
    }
    for (const n of new Set([Math.min(least, greatest), Math.max(least, greatest)])) add(n, lane.iq[2 * n + part]);
  }
  const blockAt = (index) => Math.max((index - lane.exact) / lane.block, 0);
  for (let block = Math.floor(blockAt(first)); block < blockAt(last); block++) {
    const middle = lane.exact + (block + 0.5) * lane.block;
    add(middle, lane.extremes[4 * block + part]);
    add(middle, lane.extremes[4 * block + 2 + part]);
  }
  return { x, y };
}

// Return the shapes and the labels that mark the frame's parts, the prefixes and the picked symbol.
function marks({ round, view, symbol }, width) {
  const band = (name, from, to, fillcolor, opacity, [y0, y1]) => (
    { name, type: "rect", layer: "below", yref: "paper", x0: microseconds(round, from), x1: microseconds(round, to), y0, y1, fillcolor, opacity, line: { width: 0 } });
  const shows = (from, length) => from < view[1] && from + length > view[0];
  const parts = round.parts.filter(([, start, length]) => shows(start, length));
  const shapes = parts.map(([part, start, length, colour]) => band(part, start, start + length, colour, 0.55, [0.955, 1]));
  const visible = round.symbols.filter(([, start]) => shows(start, symbolLength(round)));
  if (visible.length <= MOST_PREFIXES) {
    for (const [, start] of visible) shapes.push(band("prefix", start, start + round.prefix, "#000", 0.12, [0, 0.94]));
  }
  const picked = symbol.start;
  shapes.push(band("picked", picked, picked + symbolLength(round), "#000", 0.8, [0.94, 0.95]));
  const annotations = parts.flatMap(([part, start, length]) => {
    const from = Math.max(start, view[0]), to = Math.min(start + length, view[1]);
    const fits = ((to - from) / (view[1] - view[0])) * (width - 60) > 7 * part.length;
    return fits ? [{ text: part, x: microseconds(round, (from + to) / 2), y: 0.977, yref: "paper", yanchor: "middle", showarrow: false }] : [];
  });
  return { shapes, annotations };
}

// `visible` says of I and of Q whether the reader has left it on.
function waveformPlot(shown, width, visible) {
  const { round, view } = shown, mode = view[1] - view[0] <= MOST_MARKERS ? "lines+markers" : "lines";
  const data = [shown.sensor, shown.antenna].flatMap((lane, row) =>
    ["I", "Q"].map((name, part) => ({
      ...(lane ? curve(shown, lane, part) : { x: [], y: [] }),
      name, mode, yaxis: row ? "y" : "y2", legendgroup: name, showlegend: row === 1, opacity: 0.85, visible: visible[part],
      line: { width: 1, color: round.colours[part] }, marker: { size: 5 },
      hovertemplate: `%{x:.3f} µs<br>${name} = %{y:.4g}<extra></extra>`,
    })));
  const scale = round.budgetRms ? [`The power budget is an RMS amplitude of ${round.budgetRms.toPrecision(3)}.`] : [];
  return [data, {
    ...titled(round, width, scale, true), ...marks(shown, width),
    xaxis: axis("time (µs)", { range: view.map((time) => microseconds(round, time)), exponentformat: "none" }),
    yaxis: axis(`amplitude at ${serverName(shown)}`, { domain: [0, 0.45] }),
    yaxis2: axis(shown.sensor ? `amplitude at ${sensorName(shown)}` : sensorName(shown), { domain: [0.48, 0.93] }),
  }];
}

// Demodulate one OFDM symbol of a lane, or return null if the page lacks its samples. The server's
// FFT window starts early inside the prefix, by as much as its lane does.
function subcarriers(round, lane, start) {
  const size = round.fftSize, first = start + round.prefix;
  if (!lane || (first + size > lane.exact && (lane.cut || lane.exact < lane.length))) return null;
  const angles = Float64Array.from({ length: size }, (_, n) => (2 * Math.PI * n) / size);
  const cosines = angles.map(Math.cos), sines = angles.map(Math.sin), x = [], y = [];
  for (const bin of round.bins) {
    let real = 0, imaginary = 0;
    for (let n = 0; n < Math.min(size, lane.exact - first); n++) {
      const i = lane.iq[2 * (first + n)], q = lane.iq[2 * (first + n) + 1];
      const turn = (((bin * (n + lane.start)) % size) + size) % size;
      real += i * cosines[turn] + q * sines[turn];
      imaginary += q * cosines[turn] - i * sines[turn];
    }
    x.push((real * lane.step) / Math.sqrt(size));
    y.push((imaginary * lane.step) / Math.sqrt(size));
  }
  return { x, y };
}

// Return the markers of one OFDM symbol's values, each of which lies on the subcarrier in `bins`.
function dots(round, points, bins) {
  return {
    ...points, name: "picked symbol", mode: "markers", marker: { size: 6, color: round.colours[0], opacity: 0.7 }, customdata: bins,
    hovertemplate: "subcarrier %{customdata}<br>%{x:.3g}, %{y:.3g}<extra></extra>",
  };
}

// Plot the picked symbol as a lane has it, with no equaliser. `what` says what that is.
function symbolPlot({ round, symbol }, width, lane, what) {
  const points = subcarriers(round, lane, symbol.start);
  const reach = (values) => Math.max(...values.map(Math.abs));
  const thin = points && reach(points.x) > THIN * reach(points.y) && reach(points.y) > 0;
  return [[dots(round, points ?? { x: [], y: [] }, round.bins)], {
    ...titled(round, width, [`${symbol.part} symbol ${symbol.number}: ${what}`, points ? "" : "It is not in this page."]),
    xaxis: axis("in-phase", { zeroline: true }),
    yaxis: axis(thin ? "quadrature (stretched)" : "quadrature", { zeroline: true, scaleanchor: thin ? false : "x" }),
  }];
}

const sentPlot = (shown, width) => symbolPlot(shown, width, shown.sensor, `what ${shown.sensor ? sensorName(shown) : "a sensor"} sends`);

// Return the QAM symbols of one sensor's attempt, and keep them for the next call.
function received(attempt) {
  const all = attempt.decoded ? [] : integers(attempt.values);
  attempt.decoded ??= Array.from({ length: all.length / 6 }, (_, n) => {
    const [symbol, tone, ...parts] = all.subarray(6 * n, 6 * n + 6), [x, y, sentX, sentY] = parts.map((part) => part * attempt.step);
    return { symbol: attempt.first + symbol, tone, x, y, error: (x - sentX) ** 2 + (y - sentY) ** 2 };
  });
  return attempt.decoded;
}

// Plot the chosen sensor's equalised QAM symbols if the picked symbol has any, or else the sum.
function heardPlot(shown, width) {
  const { round, symbol } = shown, isPicked = (point) => symbol.part === "payload" && point.symbol === symbol.number;
  const attempt = round.receptions.find((each) => each.sensor === shown.sensor?.number && received(each).some(isPicked));
  if (!attempt) {
    const none = round.receptions.length && symbol.part === "payload" ? ` This page has no data of ${sensorName(shown)} in it.` : "";
    const sum = `the sum of all sensors and the noise at ${serverName(shown)}, not equalised.${none}`;
    const isSent = round.downlink.some(([from, to]) => from <= symbol.start && symbol.start < to);
    return symbolPlot(shown, width, shown.antenna, isSent ? `what ${serverName(shown)} sends` : sum);
  }
  const all = received(attempt), picked = all.filter(isPicked), { levels } = attempt;
  const plane = (points) => ({ x: points.map(({ x }) => x), y: points.map(({ y }) => y) });
  const sizes = all.map(({ x, y }) => Math.max(Math.abs(x), Math.abs(y))).sort((a, b) => a - b);
  const reach = Math.max(1.35, sizes[Math.floor(0.98 * sizes.length)]), cells = { start: -reach, end: reach, size: (2 * reach) / DENSITY_CELLS };
  const evm = 10 * Math.log10(picked.reduce((sum, { error }) => sum + error, 1e-12) / picked.length);
  const lines = [
    `payload symbol ${symbol.number}: ${sensorName(shown)} at the server, equalised, EVM ${signed(evm)} dB`,
    attempt.coding, `All its symbols, in grey: ${attempt.quality}`,
  ];
  const marker = { symbol: "cross-thin", size: levels.length > 8 ? 4 : 8, line: { width: 1, color: round.colours[1] } };
  return [[
    { ...plane(all), name: "density", type: "histogram2d", xbins: cells, ybins: cells, colorscale: [[0, "#fff"], [1, "#555"]], showscale: false, hoverinfo: "skip" },
    { x: levels.flatMap((x) => levels.map(() => x)), y: levels.flatMap(() => levels), name: "ideal", mode: "markers", marker, hoverinfo: "skip" },
    { ...dots(round, plane(picked), picked.map(({ tone }) => round.bins[tone])), marker: { size: 7, color: round.colours[0] } },
  ], {
    ...titled(round, width, lines, true),
    xaxis: axis("in-phase", { range: [-reach, reach], constrain: "domain" }),
    yaxis: axis("quadrature", { range: [-reach, reach], constrain: "domain", scaleanchor: "x" }),
  }];
}

function evmPlot(shown, width) {
  const { round, sensor } = shown, x = round.bins;
  const whole = { x, y: round.evm ?? [], name: round.receptions.length ? "all traced sensors" : "the sum of all sensors", mode: "lines", line: { width: 1.2, color: round.colours[0] } };
  const own = sensor?.evm ? [{ x, y: sensor.evm, name: sensorName(shown), mode: "markers", marker: { size: 4, color: round.colours[1] } }] : [];
  return [[...own, whole], { ...titled(round, width, ["EVM by subcarrier, in the whole round"], true), xaxis: axis("subcarrier"), yaxis: axis("EVM (dB)") }];
}

function spectrumPlot(shown, width) {
  const { round, sensor, antenna } = shown, { label, unit, remark, edges, range } = round.spectra;
  const data = [[antenna, serverName(shown)], [sensor, sensorName(shown)]].flatMap(([lane, name], row) =>
    lane ? [{ ...lane.spectrum, name, mode: "lines", line: { width: 1.2, color: round.colours[row] } }] : []);
  const tops = data.map(({ y }) => Math.max(...y)), top = Math.max(...tops);
  return [data, {
    ...titled(round, width, [`Spectrum: ${label}, and the sensor's channel powers`, remark && `The server's is ${remark}.`], true),
    xaxis: axis("frequency from the carrier (MHz)", { range: [1.03 * edges[1][0], 1.03 * edges[2][1]] }),
    yaxis: axis(`level (${unit})`, { range: [Math.max(Math.min(...tops), top - 60) - range + 10, top + 10] }),
    shapes: edges.map(([x0, x1]) => ({ type: "rect", layer: "below", yref: "paper", x0, x1, y0: 0, y1: 1, fillcolor: "#000", opacity: 0.06, line: { width: 0 } })),
    annotations: (sensor?.channels ?? []).map((text, n) => ({ text, x: (edges[n][0] + edges[n][1]) / 2, y: 1, yref: "paper", yanchor: "top", showarrow: false })),
  }];
}

function spectrogramPlot({ round }, width) {
  const { label, range } = round.spectra, top = Math.max(...round.spectrogram.z.map((row) => Math.max(...row)));
  const layout = titled(round, width, [`Spectrogram at ${serverName({ round, antenna: round.antennas[0] })}: ${label}`]);
  return [[{
    ...round.spectrogram, type: "heatmap", colorscale: "Cividis", zmin: top - range + 15, zmax: top, colorbar: { thickness: 10, xpad: 2 },
    hovertemplate: "%{x:.0f} µs, %{y:.3g} MHz<br>%{z}<extra></extra>",
  }], { ...layout, margin: { ...layout.margin, r: 52 }, xaxis: axis("time (µs)"), yaxis: axis("frequency (MHz)") }];
}

