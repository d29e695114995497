// The choice of dates, which the address keeps after its "#", and the drawing of everything for them.
const LAST_DAYS = [1, 7, 30, 90, 365];
const preset = make("select", { "aria-label": "Dates" }, make("option", { value: "" }, "Whole period"));
const [fromInput, toInput] = [0, 1].map(() => make("input", { type: "date", min: dayText(FIRST_DAY), max: dayText(LAST_DAY) }));
const comparison = make("p", { class: "note", role: "status" }), limits = document.getElementById("limits");
const datesChoice = (from, to) => `from=${dayText(from)}&to=${dayText(to)}`;

function addDates(section) {
  for (const count of LAST_DAYS.filter((days) => days <= LAST_DAY - FIRST_DAY && lastDays(days).days === days)) {
    preset.append(make("option", { value: `last=${count}` }, count > 1 ? `Last ${count} days` : "Last day"));
  }
  const months = make("optgroup", { label: "Months" });
  for (let day = monthOf(LAST_DAY); day >= monthOf(FIRST_DAY); day = monthOf(day, -1)) {
    const name = new Date(day * DAY * 1000).toLocaleString("en", { month: "long", year: "numeric", timeZone: "UTC" });
    months.append(make("option", { value: datesChoice(Math.max(day, FIRST_DAY), Math.min(monthOf(day, 1) - 1, LAST_DAY)) }, name));
  }
  preset.append(months.children.length > 1 ? months : "", make("option", { value: "other", hidden: "" }, "Other dates"));
  preset.onchange = () => choose(preset.value);
  fromInput.onchange = toInput.onchange = () => {
    const [from, to] = [fromInput, toInput].map((input) => readDay(input.value));
    if (from <= to && from <= LAST_DAY && to >= FIRST_DAY) choose(datesChoice(Math.max(from, FIRST_DAY), Math.min(to, LAST_DAY)));
    else comparison.replaceChildren(caution(`Choose a first and a last day within ${daysText(FIRST_DAY, LAST_DAY)}. `), comparisonText());
  };
  section.append(make("div", { class: "controls" }, preset, make("label", {}, "From ", fromInput), make("label", {}, "to ", toInput)), comparison);
  section.hidden = periods.length < 2;
}

// Anything that is not a choice within this report's dates gives the whole period.
function rangeFor(choice) {
  const asked = new URLSearchParams(choice), count = Number(asked.get("last"));
  const from = Math.max(readDay(asked.get("from")), FIRST_DAY), to = Math.min(readDay(asked.get("to")), LAST_DAY);
  return Number.isInteger(count) && count > 0 ? lastDays(count) : from <= to ? rangeOf(from, to) : rangeOf(FIRST_DAY, LAST_DAY);
}

function comparisonText() {
  const { range } = view, compared = comparedRanges(), changing = report.series.some((series) => !series.epochs);
  return joined([
    `Showing ${rangeText(range)}${view.before && changing ? `, compared with ${rangeText(view.before)}` : ""}.`,
    range.widened && "The dates were widened, since this page has only sums for some of them.",
    !range.whole && !view.before && changing && "The report has too few earlier days to compare them with.",
    range.whole && compared && changing && `The headline figures compare ${rangeText(compared.range)} with ${rangeText(compared.before)}.`,
    range.hasGaps && range.periods.length && `There are figures for ${shareOfTime(range.seconds, range.days * DAY)}.`,
    compared && changing && boundDistorts(compared.range, compared.before) && `The bound may distort the comparison. ${BOUND}`,
  ]);
}

function show(choice) {
  view.range = rangeFor(choice);
  view.before = rangeBefore(view.range);
  preset.value = [...preset.options].some((option) => option.value === choice) ? choice : view.range.whole ? "" : "other";
  // Setting the field that is being typed in would undo the typing.
  for (const [input, day] of [[fromInput, view.range.from], [toInput, view.range.to]]) {
    if (input !== document.activeElement) input.value = dayText(day);
  }
  comparison.textContent = comparisonText();
  for (const part of parts) part.draw();
}

function choose(choice) {
  show(choice);
  history.replaceState(null, "", `${location.href.split("#")[0]}${choice && "#"}${choice}`);
}

// For a button that the new dates remove.
function chooseDates(from, to) {
  preset.focus();
  choose(datesChoice(from, to));
}

function setPrinting(printing) {
  if (printing === view.printing) return;
  view.printing = printing;
  for (const details of document.querySelectorAll("details")) {
    if (printing) details.wasOpen = details.open;
    details.open = printing || details.wasOpen;
  }
  for (const part of parts) part.draw();
}

limits.append(make("h2", {}, "What the limits removed"), make("p", {},
  "To hide each person, only their first few conversions are counted, and a large order only up to a cap. " +
  "That leaves some out, and more of them late in a budget period. These are estimates of the whole."));
const byId = (id) => document.getElementById(id), reaches = report.series.filter((series) => series.epochs);
const delivered = report.series.filter((series) => series.delivery);
const credited = report.series.filter((series) => !series.epochs && !series.delivery);
byId("delivery").append(make("h2", {}, "Impressions and clicks"));
const placed = {
  studies: report.studies.map(studyPart),
  tables: tablesOf(credited),
  audiences: [...tablesOf(delivered, view, "Impressions and clicks, by"), ...[...groupBy(reaches, (series) => series.reach).values()].map(reachPart)],
};
const parts = [addTiles(byId("headlines"), credited.filter((series) => !series.adjusted && !series.fitted)),
  addTiles(limits, credited.filter((series) => series.adjusted === "total")), addTiles(byId("delivery"), delivered), ...Object.values(placed).flat()];
for (const [id, own] of Object.entries(placed)) byId(id).append(...own.map((part) => part.element));
if (report.unfitted) {
  byId("tables").append(make("section", {}, make("h2", {}, "Data-driven credit"), make("p", {},
    "It is fitted to all the channels together, and this page does not have each of them. The figures are in reports.csv.")));
}
addDates(document.getElementById("dates"));
show(location.hash.substring(1));

addEventListener("hashchange", () => show(location.hash.substring(1)));
addEventListener("beforeprint", () => setPrinting(true));
addEventListener("afterprint", () => setPrinting(false));
matchMedia("print").addEventListener("change", (event) => setPrinting(event.matches));
// A phone changes the window's height as it scrolls, which must not clear a reading.
let drawnWidth = innerWidth;
addEventListener("resize", () => {
  if (drawnWidth !== innerWidth) for (const part of parts) part.resize();
  drawnWidth = innerWidth;
});
