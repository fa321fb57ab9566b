// The viewer's controls: what is shown, and how buttons, keys and the pointer change it. The page
// puts this after viewer_plots.js, in one module.
const FEWEST_SAMPLES = 4, ZOOM = 3, PAN = 0.25, LEAST_DRAG = 6; // the last in pixels
const CONFIG = { responsive: true, displaylogo: false, doubleClick: false, showTips: false, modeBarButtons: [["toImage"]] };
const PANELS = { sent: sentPlot, heard: heardPlot, evm: evmPlot, spectrum: spectrumPlot, spectrogram: spectrogramPlot };

const rounds = JSON.parse(document.getElementById("rounds").textContent);
const form = document.getElementById("controls"), fields = form.elements;
const plot = document.getElementById("waveforms"), selection = document.getElementById("selection");
// What the reader has asked for. It outlives a scheme that lacks it, and a visit to another page.
const wanted = { scheme: 0, sensor: 0, antenna: 0, part: "payload", number: 0, ...history.state };
const shown = {};

const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
const wholeRound = () => [shown.antenna.start, shown.round.parts.at(-1)[1] + shown.round.parts.at(-1)[2]];

function fill(select, names, chosen) {
  select.replaceChildren(...names.map((name) => new Option(name)));
  select.selectedIndex = chosen;
  select.disabled = names.length < 2;
}

// Choose a lane by its number, or else the first, and decode it.
function lane(select, lanes, number) {
  const index = Math.max(lanes.findIndex((each) => each.number === number), 0), chosen = lanes[index];
  fill(select, lanes.map((each) => each.number), index);
  if (chosen && !chosen.iq) [chosen.iq, chosen.extremes] = [integers(chosen.samples), integers(chosen.outline)];
  return chosen;
}

// Choose the wanted symbol, or the nearest. As in the resource grid, each part counts its own from 0.
function pickedSymbol({ symbols }) {
  const parts = [...new Set(symbols.map(([part]) => part))], part = parts.includes(wanted.part) ? wanted.part : "payload";
  const own = symbols.filter(([name]) => name === part), number = clamp(wanted.number, 0, own.length - 1);
  fill(fields.part, parts, parts.indexOf(part));
  Object.assign(fields.symbol, { max: own.length - 1, value: number });
  return { part, number, start: own[number][1], index: symbols.indexOf(own[number]) };
}

function sayLimits() {
  const said = [[shown.sensor, sensorName(shown)], [shown.antenna, `the sum at ${serverName(shown)}`]].flatMap(([lane, name]) => {
    if (!lane) return [];
    const until = (count) => `${(microseconds(shown.round, count) / 1e3).toPrecision(3)} ms`;
    return [
      lane.exact < lane.length && `After ${until(lane.exact)}, this page has only the outline of ${name}.`,
      lane.cut && `Nothing of ${name} was kept after ${until(lane.length)}.`,
    ];
  });
  said.push(!shown.round.knowsLead && "This folder does not say how early the server records, so its lane is a little late.");
  document.getElementById("limits").textContent = said.filter(Boolean).join(" ");
}

// Apply a change to what is wanted, and bring the controls and every plot in line with it.
function choose(change) {
  history.replaceState(Object.assign(wanted, change), "");
  const round = rounds[wanted.scheme] ?? rounds[0], isNew = round !== shown.round;
  fill(fields.scheme, rounds.map((each) => each.name), rounds.indexOf(round));
  Object.assign(shown, {
    round, symbol: pickedSymbol(round),
    sensor: lane(fields.sensor, round.sensors, wanted.sensor), antenna: lane(fields.antenna, round.antennas, wanted.antenna),
  });
  sayLimits();
  document.getElementById("evm").hidden = !round.evm;
  for (const [id, figure] of Object.entries(PANELS)) {
    const panel = document.getElementById(id);
    if (!panel.hidden) Plotly.react(panel, ...figure(shown, panel.clientWidth), CONFIG);
  }
  show(...(isNew ? wholeRound() : shown.view));
}

function show(from, to) {
  const [first, last] = wholeRound(), span = clamp(to - from, FEWEST_SAMPLES, last - first);
  const start = clamp((from + to - span) / 2, first, last - span);
  shown.view = [start, start + span];
  Plotly.react(plot, ...waveformPlot(shown, plot.clientWidth, [0, 1].map((part) => plot.data?.[part].visible ?? true)), CONFIG);
}

// Zoom towards the picked symbol, unless the reader has moved away from it or into it.
function zoom(factor) {
  const [from, to] = shown.view, { start } = shown.symbol, end = start + symbolLength(shown.round);
  const towards = factor > 1 && start < to && end > from, reach = (to - from) / (2 * factor);
  const [least, most] = [Math.min(start + reach, (start + end) / 2), Math.max(end - reach, (start + end) / 2)];
  const middle = towards ? clamp((from + to) / 2, least, most) : (from + to) / 2;
  show(middle - reach, middle + reach);
}

function pan(share) {
  const [from, to] = shown.view;
  show(from + share * (to - from), to + share * (to - from));
}

// Pick the symbol that has this place among all of the round's.
function pick(index) {
  const { symbols } = shown.round, before = symbols.slice(0, clamp(index, 0, symbols.length - 1) + 1), [part] = before.at(-1);
  choose({ part, number: before.filter(([name]) => name === part).length - 1 });
}

function frameSymbol() {
  const length = symbolLength(shown.round);
  show(shown.symbol.start - length / 8, shown.symbol.start + length + length / 8);
}

function step(count) {
  pick(shown.symbol.index + count);
  frameSymbol();
}

// A click picks a symbol and a drag zooms. plotly's own dragging would keep a phone from scrolling.
function followPointer() {
  let pressed = null;
  const across = (event) => clamp(event.clientX - plot.getBoundingClientRect().left, MARGIN.l, plot.clientWidth - MARGIN.r);
  const timeAt = (x) => shown.view[0] + ((x - MARGIN.l) / (plot.clientWidth - MARGIN.l - MARGIN.r)) * (shown.view[1] - shown.view[0]);
  const ends = (event) => [pressed, across(event)].sort((a, b) => a - b);
  const release = () => ([pressed, selection.hidden] = [null, true]);
  plot.addEventListener("pointerdown", (event) => {
    if (event.button === 0 && !event.target.closest(".legend, .modebar")) pressed = across(event);
  }, true);
  addEventListener("pointermove", (event) => {
    if (pressed === null) return;
    const [left, right] = ends(event);
    selection.hidden = right - left < LEAST_DRAG;
    Object.assign(selection.style, { left: `${left}px`, width: `${right - left}px` });
  });
  addEventListener("pointerup", (event) => {
    if (pressed === null) return;
    const [left, right] = ends(event);
    release();
    plot.focus({ preventScroll: true });
    if (right - left >= LEAST_DRAG) return show(timeAt(left), timeAt(right));
    const away = shown.round.symbols.map(([, start]) => Math.abs(start + symbolLength(shown.round) / 2 - 0.5 - timeAt(left)));
    pick(away.reduce((best, each, index) => (each < away[best] ? index : best), 0));
  });
  addEventListener("pointercancel", release);
}

const ACTIONS = {
  previous: () => step(-1), next: () => step(1), whole: () => show(...wholeRound()),
  out: () => zoom(1 / ZOOM), in: () => zoom(ZOOM), earlier: () => pan(-PAN), later: () => pan(PAN),
};
const KEYS = { ArrowLeft: "earlier", ArrowRight: "later", "+": "in", "=": "in", "-": "out", 0: "whole" };
for (const [name, action] of Object.entries(ACTIONS)) fields[name].onclick = action;
form.onkeydown = plot.onkeydown = (event) => {
  if (!(event.key in KEYS) || event.target.matches("input, select") || event.altKey || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  ACTIONS[KEYS[event.key]]();
};
form.onsubmit = (event) => event.preventDefault();
fields.scheme.onchange = () => choose({ scheme: fields.scheme.selectedIndex });
fields.sensor.onchange = () => choose({ sensor: Number(fields.sensor.value) });
fields.antenna.onchange = () => choose({ antenna: Number(fields.antenna.value) });
fields.part.onchange = fields.symbol.onchange = ({ target }) => {
  choose({ part: fields.part.value, number: target === fields.symbol ? Math.round(target.value) || 0 : 0 });
  frameSymbol();
};
followPointer();
choose({});
let pageWidth = innerWidth;
addEventListener("resize", () => pageWidth !== (pageWidth = innerWidth) && choose({})); // Titles wrap anew.
