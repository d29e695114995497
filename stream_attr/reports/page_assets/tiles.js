// The headline figures, and the chart of the one that is chosen.

// Several queries can add up to the same thing, each with its own noise. A query without keys always has a tile. Of the
// others, the best one for these dates has a tile if it covers more of them.
function headlinesOf(listed, range) {
  const figures = listed.map((series) => ({ series, point: figureOf(series, TOTAL, range), keyed: countedOf(series).keys.length > 1 }));
  const covered = ({ point }) => Math.round(point?.covered ?? 0);
  const faults = (each) => [!each.point, each.series.thresholded, -covered(each), each.point?.lacksKeys || each.point?.lacksRest,
    !each.series.hasRest, ((each.point && width(each.point)) || 0).toPrecision(2)].map((fault) => Number(fault ?? 0));
  const better = (first, second) => faults(first).map((fault, at) => fault - faults(second)[at]).find(Boolean) ?? 0;
  const chosen = new Set(figures.filter((each) => !each.keyed && (each.point || each.series.ownModel)));
  for (const same of groupBy(figures.filter((each) => !each.series.ownModel), (each) => each.series.quantity).values()) {
    const [best] = same.sort(better);
    if (!same.some((each) => chosen.has(each) && covered(each) >= covered(best))) chosen.add(best);
  }
  return figures.filter((each) => chosen.has(each));
}

// The whole period has nothing before it, so its tiles compare the last week, or in a short report the last day.
function comparedRanges() {
  if (!view.range.whole) return view.before && { range: view.range, before: view.before, lead: "" };
  const range = [7, 1].map(lastDays).find(rangeBefore);
  return range && { range, before: rangeBefore(range), lead: range.days > 1 ? `Last ${range.days} days: ` : "Last day: " };
}

function changeLines(series, compared) {
  const change = compared && changeOf(series, TOTAL, compared.range, compared.before);
  if (!change || (change.step === null && view.range.whole)) return [];
  if (change.step === null) return [note(`Not compared, since ${change.reason}`)];
  const doubts = joined([boundDistorts(compared.range, compared.before) && "the bound", ...doubtsOf(change)], " and ");
  return [make("span", { class: "change" }, capital(compared.lead + changeText(change))),
    doubts && make("span", { class: "doubt" }, `${capital(doubts)} may distort this`)];
}

function tileOf({ series, point, keyed }, compared) {
  const addsRows = keyed && !series.hasRest && !series.thresholded && !series.epochs;
  return make("button", { class: "tile" }, make("span", { class: "name" }, fullName(series)),
    make("span", {}, make("span", { class: "number" }, figureText(series, point)), " ", note(intervalText(series, point))),
    point && point.value !== null && swamped(point) ? note("Cannot be told from zero") : "",
    caution(coverageText(point)), caution(leftOutText(series, point)), caution(totalCaveat(series)),
    // Two weeks' estimates share most of their error, so their intervals cannot tell whether they differ.
    ...(point?.shares ? [make("span", { class: "change" }, missingText(point.shares))] : changeLines(series, compared)),
    note(joined([series.about, series.scope, addsRows && "sum of the rows below"], " · ")));
}

function unequalDates(shown, range) {
  const measured = shown.filter(({ point }) => point);
  if (!measured.some(({ point }) => point.partial)) return [];
  const common = commonSpan(measured.map(({ series }) => series), range).periods;
  const text = measured.length > 1 ? "These figures do not all cover the same dates, so do not set them against each other. "
    : "This figure covers only some of the dates. ";
  if (!common.length) return [text];
  const from = common[0].day, to = greatest(common, (period) => period.lastDay);
  return from === range.from && to === range.to ? [text] : [text, datesButton(from, to)];
}

function datesButton(from, to) {
  return Object.assign(make("button", {}, `Show ${daysText(from, to)}`), { onclick: () => chooseDates(from, to) });
}

// Returns what draws them.
function addTiles(section, listed, scope = view) {
  const tiles = make("div", { class: "tiles" }), notice = make("p", { class: "caution unequal" });
  const chart = timeView(scope), printed = make("div");
  section.append(notice, tiles, chart.element, printed);
  section.hidden = !listed.length;
  let chosen;

  function draw() {
    const shown = headlinesOf(listed, scope.range), compared = scope === view && comparedRanges();
    const choose = ({ series }) => {
      chosen = series;
      shown.forEach((each, at) => tiles.children[at].setAttribute("aria-pressed", each.series === series));
      chart.show(series, TOTAL, fullName(series));
    };
    notice.replaceChildren(...unequalDates(shown, scope.range));
    tiles.replaceChildren(...shown.map((each) => Object.assign(tileOf(each, compared), {
      onclick: () => { choose(each); chart.element.scrollIntoView({ block: "nearest" }); },
    })));
    choose(shown.find((each) => each.series === chosen) ?? shown[0]);
    // Paper has no buttons, so it gets every tile's chart.
    printed.replaceChildren(...(view.printing ? shown : []).filter(({ series }) => series !== chosen).map(({ series }) => {
      const other = timeView(scope);
      other.show(series, TOTAL, fullName(series));
      return other.element;
    }));
  }
  return { draw: () => listed.length && draw(), resize: () => chosen && chart.show(chosen, TOTAL, fullName(chosen)) };
}
