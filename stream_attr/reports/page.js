"use strict";
// Users' text only ever reaches the page as text nodes.
const PAGE = 15, MOST_DOTS = 120, MOST_CHOICES = 2000, ALL = -1;

function make(tag, attributes = {}, ...children) {
  const drawn = ["svg", "path", "line", "circle", "text", "title"].includes(tag);
  const node = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const number = (value) => value.toLocaleString("en", { maximumFractionDigits: Math.abs(value) < 1000 ? 1 : 0 });
const figure = (point) => point.margin ? `${number(point.value)} ± ${number(point.margin)}`
  : point.value.toLocaleString("en", { maximumFractionDigits: 4 });
const swamped = (point) => point.margin > 0 && Math.abs(point.value) <= point.margin;
const moment = (text) => text.replace("T00:00:00Z", "").replace(":00Z", "Z").replace("T", " ");
const points = (series) => series.value.map((value, at) => ({ at, value, margin: series.margin[at] }));

function cellsWhere(query, fixed, position, free) {
  const { cells } = query, found = [];
  cells[fixed].forEach((each, row) => {
    if (each === position) found.push({ at: cells[free][row], value: cells.value[row], margin: cells.margin[row] });
  });
  return found;
}

function extent(shown) {
  const low = shown.reduce((least, point) => Math.min(least, point.value - point.margin), 0);
  const high = shown.reduce((most, point) => Math.max(most, point.value + point.margin), 0);
  return [low, high > low ? high : low + 1];
}

function ticks(low, high) {
  const rough = (high - low) / 4, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), marks = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) marks.push(n * step + 0);
  return marks;
}

function timeChart(query, shown, width) {
  const height = 190, left = 48, bottom = 22, count = query.starts.length, [low, high] = extent(shown);
  const x = (at) => left + ((at + 0.5) / count) * (width - left);
  const y = (value) => 8 + ((high - value) / (high - low)) * (height - bottom - 8);
  const chart = make("svg", { height, role: "img", "aria-label": `${query.name} over time` });
  for (const mark of ticks(low, high)) {
    const label = mark.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });
    chart.append(make("line", { x1: left, x2: width, y1: y(mark), y2: y(mark), class: mark ? "grid" : "zero" }),
      make("text", { x: left - 6, y: y(mark) + 4, "text-anchor": "end" }, label));
  }
  const room = moment(query.starts[count - 1]).length * 7 + 24;
  for (let at = 0; at < count; at += Math.ceil((count * room) / (width - left))) {
    if (at === 0 || x(at) + room / 2 < width + 12) {
      chart.append(make("text", { x: x(at), y: height - 4, "text-anchor": "middle" }, moment(query.starts[at])));
    }
  }
  // A window that a threshold withheld is a gap, not a zero.
  const runs = [];
  shown.forEach((point, n) => (n && point.at === shown[n - 1].at + 1 ? runs.at(-1).push(point) : runs.push([point])));
  const trace = (run, side) => run.map((p) => `${x(p.at).toFixed(1)},${y(p.value + side * p.margin).toFixed(1)}`);
  const bands = runs.map((run) => `M${trace(run, 1).concat(trace(run, -1).reverse()).join("L")}Z`);
  const lone = runs.filter((run) => run.length === 1).map((run) => `M${trace(run, 1)}L${trace(run, -1)}`);
  chart.append(make("path", { class: "band", d: bands.join("") }), make("path", { class: "whisker", d: lone.join("") }),
    make("path", { class: "line", d: runs.map((run) => `M${trace(run, 0).join("L")}`).join("") }));
  for (const point of shown.length <= MOST_DOTS ? shown : []) {
    chart.append(make("circle", { cx: x(point.at), cy: y(point.value), r: 3, class: swamped(point) ? "dot swamped" : "dot" },
      make("title", {}, `${moment(query.starts[point.at])}: ${figure(point)}`)));
  }
  return chart;
}

function sliceRow(label, point, [low, high]) {
  const x = (value) => `${((value - low) / (high - low)) * 100}%`;
  const bar = make("svg", { height: 22, "aria-hidden": true },
    make("line", { x1: x(0), x2: x(0), y1: 0, y2: 22, class: "zero" }),
    make("line", { x1: x(point.value - point.margin), x2: x(point.value + point.margin), y1: 11, y2: 11, class: "whisker" }),
    ...(point.margin ? [-1, 1] : []).map((side) => x(point.value + side * point.margin))
      .map((end) => make("line", { x1: end, x2: end, y1: 5, y2: 17, class: "whisker" })),
    make("circle", { cx: x(point.value), cy: 11, r: 3, class: "dot" }));
  return make("button", { class: swamped(point) ? "slice swamped" : "slice" }, make("span", { class: "label" }, label), bar,
    make("span", { class: "figure" }, figure(point), swamped(point) ? make("span", { class: "note" }, " within noise") : ""));
}

function ranking(query, labels, onChoice) {
  const search = make("input", { type: "search", placeholder: "Find a slice", "aria-label": "Find a slice" });
  const windows = make("select", { "aria-label": "Window" }, make("option", { value: ALL }, "All windows"));
  for (let at = Math.max(0, query.starts.length - MOST_CHOICES); at < query.starts.length; at++) {
    windows.append(make("option", { value: at }, moment(query.starts[at])));
  }
  const [back, next] = ["Previous", "Next"].map((text) => make("button", {}, text));
  const status = make("span", { class: "note" }), list = make("div");
  let ranked = [], first = 0, chosen = ALL;

  function show() {
    const page = ranked.slice(first, first + PAGE), scale = extent(page);
    list.replaceChildren(...page.map((point) => {
      const row = sliceRow(labels[point.at], point, scale);
      row.setAttribute("aria-pressed", point.at === chosen);
      row.onclick = () => { chosen = chosen === point.at ? ALL : point.at; onChoice(chosen); show(); };
      return row;
    }));
    status.textContent = page.length ? `${number(first + 1)}–${number(first + page.length)} of ${number(ranked.length)}` : "No slices";
    back.disabled = first === 0;
    next.disabled = first + PAGE >= ranked.length;
    back.hidden = next.hidden = ranked.length <= PAGE;
  }

  function rank() {
    const at = Number(windows.value), wanted = search.value.toLowerCase();
    ranked = (at === ALL ? points(query.bySlice) : cellsWhere(query, "window", at, "slice"))
      .filter((point) => labels[point.at].toLowerCase().includes(wanted)).sort((a, b) => b.value - a.value);
    first = 0;
    show();
  }

  search.oninput = windows.onchange = rank;
  back.onclick = () => { first -= PAGE; show(); };
  next.onclick = () => { first += PAGE; show(); };
  rank();
  return [make("h3", {}, `Ranked by ${Object.keys(query.keys[0]).join(", ")}`),
    make("div", { class: "controls" }, windows, search, back, next, status), list,
    make("p", { class: "note" }, "Choose a slice to see it over time.")];
}

function addQuery(query) {
  const labels = query.keys.map((key) => Object.values(key).map((value) => value || "(none)").join(" · "));
  const sliced = Object.keys(query.keys[0]).length > 0, [total] = points(query.total), cells = points(query.cells);
  const heading = make("h3"), chart = make("div");
  const noise = `Bands and bars are 95% intervals. Noise swamps ${number(cells.filter(swamped).length)} of ` +
    `${number(cells.length)} cells: a hollow dot cannot be told from zero.`;
  const section = make("section", { class: "query" }, make("h2", {}, query.name),
    make("p", {}, `${figure(total)} summed over all cells, ${moment(query.starts[0])} to ${moment(query.ends.at(-1))}`),
    make("p", { class: "note" }, total.margin ? noise : "Exact values, without noise."), heading, chart);
  let slice = ALL;

  function draw() {
    heading.textContent = slice !== ALL ? `${labels[slice]} over time` : sliced ? "All slices over time" : "Over time";
    const shown = slice === ALL ? points(query.byWindow) : cellsWhere(query, "slice", slice, "window");
    chart.replaceChildren(timeChart(query, shown, chart.clientWidth));
  }

  if (sliced) section.append(...ranking(query, labels, (chosen) => { slice = chosen; draw(); }));
  document.querySelector("main").append(section);
  draw();
  addEventListener("resize", draw);
}

JSON.parse(document.getElementById("data").textContent).forEach(addQuery);
