// A line over the chosen dates. A pointer, a finger or the arrow keys read its values.
const MOST_DOTS = 120, CHART = { height: 200, left: 48, top: 16, bottom: 22, printed: 680 };
const grainName = (grain) => (grain === "window" ? report.window : grain);

function ticks(low, high) {
  const rough = (high - low) / 4, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 2.5, 5, 10].find((multiple) => multiple * power >= rough), marks = [];
  for (let n = Math.ceil(low / step); n * step <= high; n++) marks.push(n * step + 0);
  return marks;
}

// A ratio's interval can be very long, and must not flatten the other points.
function extent(series, shown) {
  const known = shown.filter((point) => point.value !== null);
  const reach = series.ratio ? 2 * greatest(known, (point) => Math.abs(point.value)) : Infinity;
  const low = Math.min(0, least(known, (point) => Math.max(point.low, -reach)));
  const high = Math.max(0, greatest(known, (point) => Math.min(point.high, reach)));
  return [low, high > low ? high : low + 1];
}

const isShort = (point) => point.partial || point.span.short;
// So many marks would hide the line.
const renewalsIn = (span) => (within(report.renewals, span).length <= 40 ? within(report.renewals, span) : []);

function drawAxes(chart, series, shown, scale, { x, y, room }) {
  const style = series.percent ? { style: "percent" } : { notation: "compact" };
  for (const mark of ticks(...scale)) {
    chart.append(make("line", { x1: CHART.left, x2: room, y1: y(mark), y2: y(mark), class: mark ? "grid" : "zero" }),
      make("text", { x: CHART.left - 6, y: y(mark) + 4, "text-anchor": "end" },
        mark.toLocaleString("en", { ...style, maximumSignificantDigits: 3 })));
  }
  let free = 0;
  for (const { span } of shown) {
    const label = spanText(span).split(" to ")[0], half = label.length * 3.5, middle = x((span.start + span.end) / 2);
    if (middle - half < free || middle + half > room) continue;
    chart.append(make("text", { x: middle, y: CHART.height - 4, "text-anchor": "middle" }, label));
    free = middle + half + 24;
  }
}

function drawEvents(chart, series, span, { x, room }) {
  const events = [...renewalsIn(span).map((time) => [time, "renewal", "budgets renew"]),
    ...within(series.changes, span).map((time) => [time, "new-settings", "new settings"])];
  let free = 0;
  for (const [time, kind, label] of events.sort(([first], [second]) => first - second)) {
    chart.append(make("line", { class: kind, x1: x(time), x2: x(time), y1: CHART.top - 3, y2: CHART.height - CHART.bottom }));
    const middle = Math.min(x(time), room - 42);
    if (events.length > 6 || middle - 42 < free) continue;
    chart.append(make("text", { x: middle, y: 9, "text-anchor": "middle" }, label));
    free = middle + 46;
  }
}

function drawLine(chart, shown, beside, { middle, y }) {
  // A period without a figure is a gap, not a zero. A week or month with days missing stands apart from the line.
  const known = shown.filter((point) => point.value !== null), runs = [];
  const joins = (first, second) => first.span.end === second.span.start && !isShort(first) && !isShort(second);
  known.forEach((point, n) => (n && joins(known[n - 1], point) ? runs.at(-1).push(point) : runs.push([point])));
  const trace = (run, side) => run.map((point) => `${middle(point).toFixed(1)},${y(point[side]).toFixed(1)}`);
  const path = (kind, some, points) => make("path", { class: kind, d: some.map((run) => `M${points(run).join("L")}`).join("") });
  const outline = (run) => trace(run, "high").concat(trace(run, "low").reverse());
  chart.append(path("band", runs, outline), path("whisker", runs.filter((run) => run.length === 1), outline),
    path("line", runs, (run) => trace(run, "value")));
  if (beside) chart.append(path("line counted", runs, (run) => trace(run.map(beside), "value")));
  for (const point of known.length <= MOST_DOTS ? known : []) {
    const kinds = ["dot", swamped(point) ? "swamped" : isShort(point) && "short", point.span.incomplete && "incomplete"];
    chart.append(make("circle", { cx: middle(point), cy: y(point.value), r: 3, class: joined(kinds) }));
  }
}

// The drawing, and where each point is in it.
function timeChart(series, line, shown, span, room) {
  const { height, left, top, bottom } = CHART, [low, high] = extent(series, shown);
  const x = (time) => left + ((time - span.start) / (span.end - span.start)) * (room - left);
  const y = (value) => top + ((high - Math.min(high, Math.max(low, value))) / (high - low)) * (height - bottom - top);
  const axes = { x, y, room, middle: (point) => x((point.span.start + point.span.end) / 2) };
  const chart = make("svg", { viewBox: `0 0 ${room} ${height}`, "aria-hidden": true });
  const counted = countedOf(series);
  const beside = (point) => figureOf(counted, counted.keys.indexOf(series.keys[line]), point.span);
  drawAxes(chart, series, shown, [low, high], axes);
  drawEvents(chart, series, span, axes);
  drawLine(chart, shown, series.adjusted && beside, axes);
  return { chart, places: shown.map(axes.middle), room };
}

function legendText(series, shown, grain, span) {
  return joined([
    series.adjusted ? "The band shows how uncertain the estimate is. The dashed line is what was counted."
      : shown.some(width) && "The band shows where the figure would be without noise, 19 times in 20.",
    renewalsIn(span).length && "An upright dotted line marks where users' budgets renew.",
    within(series.changes, span).length && "An upright orange line marks a change of settings.",
    shown.some((point) => point.value !== null && swamped(point)) && "A hollow dot cannot be told from zero.",
    shown.some((point) => point.value === null) && "Where there is too little to divide by, there is no dot.",
    shown.some(isShort) && `A grey dot covers only part of its ${grainName(grain)}.`,
    shown.some((point) => point.span.incomplete) && "A red ring marks a figure that may be incomplete.",
    series.caveat,
  ]);
}

// Each grain that gives the line more than one point, and other points than a finer grain does.
function grainsOf(series, line, range) {
  const found = [];
  for (const grain of ["window", ...Object.keys(GRAINS)]) {
    const spans = spansBy(range, grain);
    if (tooManyFits(series, line, spans.length)) continue;
    const shown = spans.map((span) => pointOf(series, line, span, range)).filter(Boolean);
    const count = spans.reduce((sum, span) => sum + span.periods.length, 0);
    const repeats = found.some((finer) => finer.count === count && finer.spans.length === spans.length);
    if (shown.length > 1 && !repeats) found.push({ grain, spans, shown, count, whole: count === range.periods.length });
  }
  return found;
}

const noisy = ({ shown }) =>
  shown.filter((point) => swamped(point) || width(point) > Math.abs(point.value) / 2).length > shown.length / 2;

// A chart with a button for each grain. It opens on the finest that covers the dates and that noise does not swamp.
function timeView(scope = view) {
  const heading = make("h3"), reading = make("p", { class: "reading", "aria-live": "polite" }), legend = note("", "p");
  const plot = make("div", { class: "plot", tabindex: 0, role: "application" });
  const cursor = make("line", { class: "cursor", y1: CHART.top, y2: CHART.height - CHART.bottom });
  const buttons = new Map(["window", ...Object.keys(GRAINS)].map((grain) => [grain, make("button", {}, `${capital(grainName(grain))}s`)]));
  const element = make("div", { class: "time" },
    make("div", { class: "controls" }, heading, make("span", { class: "grains" }, ...buttons.values())), plot, reading, legend);
  let subject, chosenGrain, shown = [], drawing, at;

  function show(series, line, title) {
    if (series !== subject?.[0] || line !== subject[1]) chosenGrain = null;
    subject = [series, line, title];
    const grains = grainsOf(series, line, scope.range), whole = grains.some((each) => each.whole) ? grains.filter((each) => each.whole) : grains;
    // Fewer than three whole weeks or months make no line.
    const usable = whole.filter((each, position) => !position || each.shown.filter((point) => !isShort(point)).length >= 3);
    const best = usable.find((each) => !noisy(each)) ?? usable[1] ?? usable[0];
    const current = grains.find((each) => each.grain === chosenGrain) ?? best;
    for (const [grain, button] of buttons) {
      button.hidden = grains.length < 2 || !grains.some((each) => each.grain === grain);
      button.setAttribute("aria-pressed", grain === current?.grain);
    }
    [at, shown, plot.hidden, reading.hidden] = [null, current?.shown ?? [], !current, !current];
    heading.textContent = current ? `${title}${series.cumulative ? " so far," : ""} by ${grainName(current.grain)}` : title;
    legend.textContent = tooManyFits(series, line, scope.range.periods.length) ? "These dates need too many fits for a chart. Choose fewer."
      : "These dates give no more than one figure, so there is no chart.";
    if (!current) return;
    const span = current.whole ? scope.range : { start: current.spans[0].start, end: scope.range.end };
    plot.setAttribute("aria-label", `${heading.textContent}. The arrow keys read its values.`);
    reading.textContent = "To read a value, touch the chart, point at it, or use the arrow keys.";
    legend.textContent = joined([
      best !== whole[0] && `Noise swamps single ${grainName(whole[0].grain)}s here, so look at ${grainName(best.grain)}s.`,
      !current.whole && `Earlier dates are summed by ${report.periods.grain || "longer periods"}, and are not in this chart.`,
      legendText(series, shown, current.grain, span),
    ]);
    drawing = timeChart(series, line, shown, span, view.printing ? CHART.printed : plot.clientWidth || CHART.printed);
    plot.replaceChildren(drawing.chart);
  }

  function read(position) {
    at = Math.max(0, Math.min(shown.length - 1, position));
    const [series] = subject, point = shown[at], interval = intervalText(series, point);
    for (const end of ["x1", "x2"]) cursor.setAttribute(end, drawing.places[at]);
    if (cursor.parentNode !== drawing.chart) drawing.chart.append(cursor);
    reading.replaceChildren(`${spanText(point.soFar ?? point.span)}: `, make("b", {}, figureText(series, point)), interval && ` (${interval})`, " ",
      caution(joined([coverageText(point), point.span.incomplete && "May be incomplete"], ". ")));
  }

  plot.onpointerdown = plot.onpointermove = (event) => {
    const box = plot.getBoundingClientRect(), x = ((event.clientX - box.left) / box.width) * drawing.room;
    const nearest = least(drawing.places, (place) => Math.abs(place - x));
    read(drawing.places.findIndex((place) => Math.abs(place - x) === nearest));
  };
  plot.onfocus = () => read(at ?? shown.length - 1);
  plot.onkeydown = (event) => {
    const from = at ?? shown.length - 1;
    const to = { ArrowLeft: from - 1, ArrowRight: from + 1, Home: 0, End: Infinity }[event.key];
    if (to === undefined || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    read(to);
  };
  for (const [grain, button] of buttons) button.onclick = () => { chosenGrain = grain; show(...subject); };
  return { element, show };
}
