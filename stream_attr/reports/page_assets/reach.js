// Reach and frequency. A window has the people who reached a level in it, for the first time in their epoch. So reach
// is a sum from an epoch's start, and never one over two epochs.

// A menu of epochs, the latest first. `pick` returns the one to show, and keeps the reader's choice while it is there.
function epochMenu(redraw) {
  const select = make("select"), element = make("label", { class: "epochs" }, "Budget period ", select);
  let chosen;
  select.onchange = () => { chosen = select.value; redraw(); };
  function pick(spans, preferred = spans[0]) {
    const texts = spans.map(spanText), at = texts.includes(chosen) ? texts.indexOf(chosen) : spans.indexOf(preferred);
    select.replaceChildren(...texts.map((text) => make("option", {}, text)));
    select.selectedIndex = at;
    element.hidden = spans.length < 2;
    return spans[at];
  }
  return { element, pick };
}

// The chosen dates, cut where people are counted anew. A sum of older days that such a cut goes through is left out.
function epochSpans(levels) {
  const [{ epochs, changes }] = levels, cuts = [...epochs, ...changes].sort((first, second) => first - second);
  const usable = view.range.periods.filter((period) =>
    !within(cuts, period).length && levels.some((series) => coverageOf(series, TOTAL)[period.at] > 0));
  return [...groupBy(usable, (period) => cuts.findLast((cut) => cut <= period.start))].reverse().map(([opened, listed]) => {
    const span = spanOf(listed), from = listed[0].day, to = greatest(listed, (period) => period.lastDay);
    const fromStart = epochs.includes(opened) && !less(span.seconds, span.end - opened);
    return { ...span, from, to, days: to - from + 1, opened, fromStart };
  });
}

// Each band is the people at one level, less those at the next.
function frequencyBands(levels, span) {
  const rows = levels.map((series, at) => {
    const next = levels[at + 1], last = next ? next.level - 1 : Infinity, own = (each, name) => (each ? sumOf(each, name, TOTAL, span.periods) : 0);
    const label = !next ? `${series.level} or more times` : last > series.level ? `${series.level} to ${last} times` : last > 1 ? `${last} times` : "Once";
    return { label, point: plainFigure((name) => own(series, name) + own(next, name) * (name === "value" ? -1 : 1)) };
  });
  const scale = extent(levels[0], rows.map((row) => row.point));
  return make("table", { class: "bands", "data-columns": 1 }, make("tbody", {}, ...rows.map(({ label, point }) =>
    make("tr", {}, make("th", { scope: "row" }, label, bar(point, scale)),
      make("td", { class: swamped(point) ? "swamped" : "" }, figureText(levels[0], point), note(intervalText(levels[0], point)))))));
}

function whyNoReach(span) {
  if (!span) return ["There is no figure for these dates: they were not measured, or this page has only a sum of them that runs into a new budget period."];
  const text = "There is no reach or frequency for these dates, since reach is counted from the start of a budget period. " +
    "The figures below have only the people who were not reached earlier in it. ";
  const first = periods.find((period) => period.start === span.opened);
  const helps = first && first.day < view.range.from;
  return helps ? [text, datesButton(first.day, span.to)] : [`${text}This page does not have all of that period's earlier days.`];
}

// `listed` has one query's levels, and any average frequency that it gives.
function reachPart(listed) {
  const levels = listed.filter((series) => !series.ratio), scope = { range: null, before: null };
  const menu = epochMenu(draw), dates = note("", "p"), notice = make("p", { class: "caution unequal" }), bands = make("div");
  const head = make("section", {}, make("div", { class: "controls" }, make("h2", {}, "Reach and frequency"), menu.element), dates, notice);
  const element = make("div", { class: "reach" }, head);
  const times = (series) => (series.level > 1 ? ` ${series.level} or more times` : "");
  const [soFar, newly] = [
    listed.map((series) => ({ ...series, cumulative: true, name: series.ratio ? series.name : `People reached${times(series)}` })),
    levels.map((series) => ({ ...series, name: `Newly reached${times(series)}` })),
  ].map((own) => {
    const holder = head.appendChild(make("div")), headed = own.filter((series, at) => at < 4 || series.ratio);
    const tables = tablesOf([...headed.filter((series, at) => !at || series.ratio), ...own.filter((series, at) => at && !series.ratio)], scope, "Reach, by");
    element.append(...tables.map((table) => table.element));
    return { elements: [holder, ...tables.map((table) => table.element)], parts: [addTiles(holder, headed, scope), ...tables] };
  });
  head.append(bands);
  let shown, drawnFor;

  function draw() {
    const spans = epochSpans(levels), span = menu.pick(spans, spans.find((each) => each.fromStart));
    // A table keeps its page while its dates stay.
    if (drawnFor !== view.range || span?.start !== scope.range?.start) [drawnFor, scope.range] = [view.range, span];
    shown = span && (span.fromStart ? soFar : newly);
    for (const each of [soFar, newly]) for (const node of each.elements) node.hidden = each !== shown;
    dates.textContent = span ? joined([spanText(span), span.periods.length < view.range.periods.length &&
      "People are counted anew in each budget period, so only one is shown at a time."], ". ") : "";
    notice.replaceChildren(...(shown === soFar ? [] : whyNoReach(span)));
    for (const part of shown?.parts ?? []) part.draw();
    const measured = shown === soFar ? levels.filter((series) => measuredIn(series, TOTAL, span).length) : [];
    // A threshold withholds one level and not the next, so their difference would mean nothing.
    bands.replaceChildren(...(measured.length < 2 || levels[0].thresholded ? []
      : [make("h3", {}, "How often people saw the ads"), caution(totalCaveat(levels[0]), "p"), frequencyBands(measured, span)]));
  }
  return { element, draw, resize: () => shown?.parts.forEach((part) => part.resize()) };
}
