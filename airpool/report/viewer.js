// Zooming into a traced round, from the whole of it to single samples. Times are in samples of the
// frame, and only the axis is in microseconds. A lane is one sensor's or antenna's waveform,
// as viewer.py encodes it.
(() => {
  "use strict";
  const BUCKETS = 600; // across the plot; one that holds several samples is drawn by its extremes
  const MOST_MARKERS = 160, MOST_PREFIXES = 48, FEWEST_SAMPLES = 4;
  const THIN = 4; // if I spans this many times as much as Q, each axis gets its own scale
  const FONT = { family: "system-ui, sans-serif", size: 12 };
  const CONFIG = { responsive: true, displaylogo: false, doubleClick: false, showTips: false, modeBarButtons: [["toImage"]] };

  const rounds = JSON.parse(document.getElementById("rounds").textContent);
  const form = document.getElementById("controls"), fields = form.elements;
  const plot = document.getElementById("waveforms");
  let round, view, symbol;

  function integers(text) {
    const binary = atob(text), bytes = new Uint8Array(binary.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
    return new Int16Array(bytes.buffer);
  }

  // Return the decoded lanes of the chosen sensor (undefined if none sent) and the chosen antenna.
  function lanes() {
    const both = [round.sensors[fields.sensor.selectedIndex], round.antennas[fields.antenna.selectedIndex]];
    for (const lane of both) {
      if (lane && !lane.iq) [lane.iq, lane.extremes] = [integers(lane.samples), integers(lane.outline)];
    }
    return both;
  }

  const microseconds = (time) => (1e6 * time) / round.rateHz;
  const samples = (timeUs) => 1e-6 * timeUs * round.rateHz;
  const symbolLength = () => round.fftSize + round.prefix;
  const wholeRound = () => [round.antennas[0].start, round.parts.at(-1)[1] + round.parts.at(-1)[2]];
  const laneNames = () => [
    round.sensors.length ? `sensor ${fields.sensor.value}` : "no sensor sent",
    round.antennas.length > 1 ? `sum at antenna ${fields.antenna.value}` : "sum at the server",
  ];

  // Return the points to draw for I (part 0) or Q (part 1) of a lane within the view.
  function curve(lane, part) {
    const x = [], y = [];
    const add = (index, value) => {
      x.push(microseconds(index + lane.start));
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

  function band(name, from, to, colour, opacity, [y0, y1]) {
    return { name, type: "rect", layer: "below", yref: "paper", x0: microseconds(from), x1: microseconds(to), y0, y1, fillcolor: colour, opacity, line: { width: 0 } };
  }

  function marks() {
    const shows = (from, length) => from < view[1] && from + length > view[0];
    const parts = round.parts.filter(([, start, length]) => shows(start, length));
    const shapes = parts.map(([part, start, length, colour]) => band(part, start, start + length, colour, 0.55, [0.955, 1]));
    const visible = round.symbols.filter(([, start]) => shows(start, symbolLength()));
    if (visible.length <= MOST_PREFIXES) {
      for (const [, start] of visible) shapes.push(band("prefix", start, start + round.prefix, "#000", 0.12, [0, 0.94]));
    }
    const picked = round.symbols[symbol][1];
    shapes.push(band("picked", picked, picked + symbolLength(), "#000", 0.8, [0.94, 0.95]));
    const annotations = parts.flatMap(([part, start, length]) => {
      const from = Math.max(start, view[0]), to = Math.min(start + length, view[1]);
      const fits = ((to - from) / (view[1] - view[0])) * (plot.clientWidth - 60) > 7 * part.length;
      return fits ? [{ text: part, x: microseconds((from + to) / 2), y: 0.977, yref: "paper", yanchor: "middle", showarrow: false }] : [];
    });
    return { shapes, annotations };
  }

  function drawWaveforms() {
    const mode = view[1] - view[0] <= MOST_MARKERS ? "lines+markers" : "lines";
    const traces = lanes().flatMap((lane, row) =>
      ["I", "Q"].map((name, part) => ({
        ...(lane ? curve(lane, part) : { x: [], y: [] }),
        name, mode, yaxis: row ? "y" : "y2", legendgroup: name, showlegend: row === 1, opacity: 0.85,
        line: { width: 1, color: round.colours[part] }, marker: { size: 5 },
        hovertemplate: `%{x:.3f} µs<br>${name} = %{y:.4g}<extra></extra>`,
      })));
    const [sensor, server] = laneNames();
    const lane = (text, domain) => ({ title: { text, standoff: 4 }, domain, fixedrange: true, zeroline: false });
    return Plotly.react(plot, traces, {
      ...marks(), font: FONT, margin: { l: 52, r: 8, t: 34, b: 42 }, dragmode: "zoom",
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      xaxis: { title: { text: "time (µs)", standoff: 4 }, range: view.map(microseconds), zeroline: false, exponentformat: "none" },
      yaxis: lane(server, [0, 0.45]), yaxis2: lane(sensor, [0.48, 0.93]),
    }, CONFIG);
  }

  // Demodulate one OFDM symbol of a lane, or return null if the page lacks its samples. The server's
  // FFT window starts early inside the prefix, by as much as its lane does.
  function subcarriers(lane, start) {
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

  function drawSymbol() {
    const [part, start] = round.symbols[symbol];
    lanes().forEach((lane, row) => {
      const points = subcarriers(lane, start);
      const title = `${laneNames()[row]}, symbol ${symbol} (${part})${points ? "" : "<br>is not in this page"}`;
      const reach = (values) => Math.max(...values.map(Math.abs));
      const thin = points && reach(points.x) > THIN * reach(points.y) && reach(points.y) > 0;
      const yaxis = { title: { text: thin ? "quadrature (stretched)" : "quadrature", standoff: 4 }, scaleanchor: thin ? false : "x" };
      Plotly.react(row ? "heard" : "sent", [{
        ...(points || { x: [], y: [] }), mode: "markers", marker: { size: 5, color: round.colours[0] }, customdata: round.bins,
        hovertemplate: "subcarrier %{customdata}<br>%{x:.3g}, %{y:.3g}<extra></extra>",
      }], {
        font: FONT, title: { text: title, font: { size: 13 }, y: 0.9 }, margin: { l: 52, r: 8, t: 56, b: 42 }, dragmode: false,
        xaxis: { title: { text: "in-phase", standoff: 4 } }, yaxis,
      }, CONFIG);
    });
  }

  function sayLimits() {
    const said = lanes().flatMap((lane, row) => {
      if (!lane) return [];
      const until = (count) => `${(microseconds(count) / 1e3).toPrecision(3)} ms`, name = laneNames()[row];
      return [
        lane.exact < lane.length && `After ${until(lane.exact)}, this page has only the outline of the ${name}.`,
        lane.cut && `Nothing of the ${name} was kept after ${until(lane.length)}.`,
      ];
    });
    said.push(!round.knowsLead && "This folder does not say how early the server records, so its lane is a little late.");
    document.getElementById("limits").textContent = said.filter(Boolean).join(" ");
  }

  function show(from, to) {
    const [first, last] = wholeRound(), span = Math.min(Math.max(to - from, FEWEST_SAMPLES), last - first);
    const start = Math.min(Math.max((from + to - span) / 2, first), last - span);
    view = [start, start + span];
    return drawWaveforms();
  }

  function zoom(factor) {
    const middle = (view[0] + view[1]) / 2, reach = (view[1] - view[0]) / (2 * factor);
    show(middle - reach, middle + reach);
  }

  function pick(number) {
    symbol = fields.symbol.value = Math.min(Math.max(Math.round(number) || 0, 0), round.symbols.length - 1);
    drawSymbol();
  }

  function goTo(number) {
    pick(number);
    const start = round.symbols[symbol][1], margin = symbolLength() / 8;
    show(start - margin, start + symbolLength() + margin);
  }

  function fill(select, names) {
    select.replaceChildren(...names.map((name) => new Option(name)));
    select.disabled = names.length < 2;
  }

  function openRound() {
    round = rounds[fields.scheme.selectedIndex];
    fill(fields.sensor, round.sensors.map((lane) => lane.number));
    fill(fields.antenna, round.antennas.map((lane) => lane.number));
    fields.symbol.max = round.symbols.length - 1;
    pick(round.symbols.findIndex(([part]) => part === "payload"));
    sayLimits();
    return show(...wholeRound());
  }

  fill(fields.scheme, rounds.map((each) => each.name));
  form.onsubmit = (event) => event.preventDefault();
  fields.scheme.onchange = openRound;
  fields.sensor.onchange = fields.antenna.onchange = () => {
    sayLimits();
    drawSymbol();
    drawWaveforms();
  };
  fields.symbol.onchange = () => goTo(Number(fields.symbol.value));
  fields.previous.onclick = () => goTo(symbol - 1);
  fields.next.onclick = () => goTo(symbol + 1);
  fields.whole.onclick = () => show(...wholeRound());
  fields.in.onclick = () => zoom(3);
  fields.out.onclick = () => zoom(1 / 3);
  openRound().then(() => {
    plot.on("plotly_relayout", (change) => {
      if (Object.keys(change).some((key) => key.startsWith("xaxis.range"))) show(...plot.layout.xaxis.range.map(samples));
    });
    plot.on("plotly_click", ({ points: [point] }) => {
      pick(round.symbols.findLastIndex(([, start]) => start <= samples(point.x) + 0.5));
      drawWaveforms();
    });
  });
})();
