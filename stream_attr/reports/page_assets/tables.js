// Tables with a row for each key and a column for each series.
const ROWS_SHOWN = 12, MOST_COLUMNS = 6, BY_NAME = -1;
// Their keys have an order of their own.
const BUCKET_FIELDS = ["time_to_convert", "path_length"];
const collator = new Intl.Collator(undefined, { numeric: true });
const searchable = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();

function bar(point, [low, high]) {
  if ((point?.value ?? null) === null) return "";
  const x = (value) => ((Math.min(high, Math.max(low, value)) - low) / (high - low)) * 100;
  return make("svg", { height: 8, "aria-hidden": true },
    make("rect", { class: "bar", x: `${Math.min(x(0), x(point.value))}%`, width: `${Math.abs(x(point.value) - x(0))}%`, height: 8 }),
    make("line", { class: "whisker", x1: `${x(point.low)}%`, x2: `${x(point.high)}%`, y1: 4, y2: 4 }));
}

class Table {
  // `models` are rivals for the same credit: they are shown for the dates that all of them cover, on one scale.
  constructor(fields, keys, columns, models, { scope = view, lead = "By", name } = {}) {
    const by = fields.map(fieldName).join(" and ");
    Object.assign(this, { fields, columns, models, scope, first: 0, chosen: null, charted: 0, chart: timeView(scope) });
    this.lines = columns.map((series) => new Map(series.keys.map((key, line) => [key, line])));
    this.rows = [...keys].map((key) => ({
      key, label: keyLabel(key), rests: Object.values(report.keys[key]).filter((value) => value === null).length,
    }));
    this.buckets = fields.every((field) => BUCKET_FIELDS.includes(field));
    this.order = this.buckets ? { column: BY_NAME, sign: 1 } : { column: 0, sign: -1 };
    this.name = name ?? `${models ? "Attribution models side by side, by" : columns[0].adjusted ? "Without the limits, by" : lead} ${by}`;
    this.titles = columns.map((series) => (models ? capital(series.model) : fullName(series)));
    this.sources = columns.map((series) => (models ? series.query : series.about));
    this.heads = [capital(by || "study"), ...this.titles].map((title, at) => {
      const button = make("button", {}, title, at ? note(this.sources[at - 1]) : "");
      button.onclick = () => this.sortBy(at - 1);
      return make("th", { scope: "col" }, button, make("span", { class: "caution" }));
    });
    this.body = make("tbody");
    this.chartRow = make("tr", { class: "charted" }, make("td", { colspan: columns.length + 1 }, this.chart.element));
    [this.dates, this.notice, this.hints] = [note("", "p"), make("p", { class: "caution" }), note("", "p")];
    const table = make("table", { "data-columns": models ? "models" : columns.length },
      make("thead", {}, make("tr", {}, ...this.heads)), this.body);
    this.element = make("section", { class: models ? "models" : "breakdown" }, make("h2", {}, this.name), this.dates, this.notice,
      this.controls(by), make("div", { class: "scrolls" }, table), this.hints);
  }

  controls(by) {
    this.search = make("input", { type: "search", placeholder: "Find", "aria-label": `Find a ${by}` });
    this.search.hidden = this.rows.length <= ROWS_SHOWN;
    this.search.oninput = () => this.rank();
    this.status = make("span", { class: "note", role: "status" });
    // A button that is disabled would lose the focus, so these are only marked.
    this.turners = [["Previous", -ROWS_SHOWN], ["Next", ROWS_SHOWN]].map(([text, step]) => {
      const button = make("button", {}, text), allowed = () => this.first + step >= 0 && this.first + step < this.ranked.length;
      button.onclick = () => { if (allowed()) { this.first += step; this.drawRows(); } };
      return { button, allowed };
    });
    const download = make("button", { class: "download" }, "Download CSV");
    const titles = this.titles.map((title, at) => (this.sources[at] ? `${title} (${this.sources[at]})` : title));
    download.onclick = () => downloadTable(this.name, this.fields, titles, this.ranked, this.span);
    return make("div", { class: "controls" }, this.search, ...this.turners.map(({ button }) => button), this.status, download);
  }

  draw() {
    if (this.range !== this.scope.range) this.measure();
    else this.drawRows();
  }

  resize() {
    if (this.chartRow.isConnected) this.drawChart();
  }

  measure() {
    const { columns } = this, range = this.range = this.scope.range;
    const measured = columns.filter((series) => measuredIn(series, TOTAL, range).length);
    const common = this.models && commonSpan(measured, range);
    const span = this.span = common?.periods?.length && less(common.seconds, range.seconds) ? common : range;
    this.compared = span === range && this.scope.before;
    for (const row of this.rows) {
      row.points = columns.map((series, at) => (this.lines[at].has(row.key) ? figureOf(series, this.lines[at].get(row.key), span) : null));
    }
    // A column says how much of the time its query covers, and a row says so if its key has less than that.
    this.covered = columns.map((_, at) => greatest(this.rows, (row) => row.points[at]?.covered ?? 0));
    const partial = this.covered.map((covered) => covered > 0 && less(covered, span.seconds));
    this.heads.slice(1).forEach((head, at) => {
      head.lastChild.textContent = partial[at] ? `only ${shareOfTime(this.covered[at], span.seconds)}` : "";
    });
    const uneven = this.rows.some((row) => row.points.some((_, at) => this.shortfall(row, at)));
    this.dates.textContent = span !== range ? spanText(span)
      : rangeText(range) + (this.compared && !columns[0].adjusted ? `, compared with ${rangeText(view.before)}` : "");
    this.notice.textContent = joined([
      span !== range && `This table has only the ${shareOfTime(span.seconds, range.seconds)} that all the models cover.`,
      partial.includes(true) && "Columns that are marked cover fewer dates than were chosen.",
      uneven && "Rows that are marked cover fewer dates than the others, so their totals and ranks do not compare.",
      ...new Set(columns.map((series) => series.repeats)),
      this.compared && !columns[0].adjusted && boundDistorts(range, view.before) && "The bound may distort the changes.",
    ]);
    this.hints.textContent = joined([
      columns[0].adjusted && "These estimates assume that every row lost the same share.",
      !report.exact && "A grey figure cannot be told from zero.",
      this.compared && !report.exact && !columns[0].adjusted && "A change is shown only if noise cannot explain it.",
      ...new Set(columns.map((series) => series.caveat)),
    ]);
    this.hints.append(make("span", { class: "on-screen" }, " Choose a heading to sort by it, or a row to see it over time."));
    this.rank();
  }

  shortfall({ points }, at) {
    return points[at] && less(points[at].covered, this.covered[at]) ? `only ${shareOfTime(points[at].covered, this.span.seconds)}` : "";
  }

  sortBy(column) {
    this.order = { column, sign: column === this.order.column ? -this.order.sign : column === BY_NAME ? 1 : -1 };
    if (column !== BY_NAME) this.charted = column;
    this.rank();
  }

  // Rows for all the others come last in either direction, and before them the rows without a figure.
  rank() {
    const { column, sign } = this.order, words = searchable(this.search.value).split(/\s+/).filter(Boolean);
    const size = (row) => row.points[column]?.value ?? null;
    const compare = column !== BY_NAME ? (a, b) => (size(a) === null) - (size(b) === null) || sign * (size(a) - size(b))
      : (a, b) => sign * (this.buckets ? a.key - b.key : collator.compare(a.label, b.label));
    this.ranked = this.rows
      .filter((row) => row.points.some(Boolean) && words.every((word) => (row.text ??= searchable(row.label)).includes(word)))
      .sort((a, b) => a.rests - b.rests || compare(a, b));
    this.heads.forEach((head, at) =>
      head.setAttribute("aria-sort", at - 1 !== column ? "none" : sign > 0 ? "ascending" : "descending"));
    this.first = 0;
    this.drawRows();
  }

  drawRows() {
    const { ranked, first, search } = this, page = view.printing ? ranked : ranked.slice(first, first + ROWS_SHOWN);
    const onPage = this.columns.map((_, at) => page.map((row) => row.points[at]).filter(Boolean));
    const scales = this.columns.map((series, at) => extent(series, this.models ? onPage.flat() : onPage[at]));
    fill(this.body, page.map((row) => (row.element = this.rowElement(row, scales))));
    if (page.includes(this.chosen)) this.drawChart();
    const count = ranked.length.toLocaleString("en"), matching = search.value.trim() && `matching “${search.value.trim()}”`;
    this.status.textContent = !page.length ? (matching ? "Nothing found" : "Nothing was measured on these dates")
      : joined([page.length < ranked.length ? `${first + 1}–${first + page.length} of ${count}` : matching && count, matching]);
    for (const { button, allowed } of this.turners) {
      button.setAttribute("aria-disabled", !allowed());
      button.hidden = ranked.length <= ROWS_SHOWN;
    }
  }

  rowElement(row, scales) {
    const shortfalls = row.points.map((_, at) => this.shortfall(row, at));
    const shared = shortfalls.every((text, at) => !row.points[at] || text === shortfalls.find(Boolean)) && shortfalls.find(Boolean);
    const name = make("th", { scope: "row" }, make("button", { class: "label", "aria-expanded": false }, row.label),
      caution(shared), this.models ? "" : bar(row.points[this.charted], scales[this.charted]));
    const element = make("tr", {}, name, ...this.columns.map((series, at) => {
      const point = row.points[at], cell = make("td", { "data-name": this.titles[at], class: point && swamped(point) ? "swamped" : "" });
      cell.append(figureText(series, point), note(point || !series.fact ? intervalText(series, point) : "no facts"),
        caution(!shared && shortfalls[at]), point ? this.changeElement(row, at) : "", this.models ? bar(point, scales[at]) : "");
      return cell;
    }));
    element.onclick = () => this.choose(row);
    return element;
  }

  changeElement(row, at) {
    const change = this.compared && changeOf(this.columns[at], this.lines[at].get(row.key), this.range, this.compared);
    if (!change?.step) return "";
    const doubts = joined(doubtsOf(change), " and ");
    return make("span", { class: "change" }, changeText(change), caution(doubts && `after ${doubts}`));
  }

  // The rows stay as they are, and so does the focus.
  choose(row) {
    this.chartRow.remove();
    this.mark(false);
    this.chosen = row === this.chosen ? null : row;
    if (!this.chosen) return;
    this.drawChart();
    this.chartRow.scrollIntoView({ block: "nearest" });
  }

  mark(chosen) {
    this.chosen?.element.classList.toggle("chosen", chosen);
    this.chosen?.element.querySelector("button").setAttribute("aria-expanded", chosen);
  }

  drawChart() {
    const { key, label, points, element } = this.chosen, at = points[this.charted] ? this.charted : points.findIndex(Boolean);
    if (element.nextSibling !== this.chartRow) element.after(this.chartRow);
    this.mark(true);
    this.chart.show(this.columns[at], this.lines[at].get(key), `${label}: ${this.models ? this.titles[at] : fullName(this.columns[at])}`);
  }
}

// A table for each set of key fields, and another where queries differ only in their rule.
function tablesOf(listed, scope, lead) {
  const fieldsOf = report.keys.map((key) => JSON.stringify(Object.keys(key)));
  const uses = listed.flatMap((series) =>
    [...groupBy(series.keys.slice(1), (key) => fieldsOf[key])].map(([fields, keys]) => ({ series, fields, keys })));
  const breakdowns = [], comparisons = [], tables = [];
  for (const [fields, all] of groupBy(uses, (use) => use.fields)) {
    const same = all.filter((use) => !use.series.adjusted);
    const rivals = [...groupBy(same.filter((use) => !use.series.ratio), (use) => use.series.quantity).values()]
      .filter((group) => new Set(group.map((use) => use.series.model)).size > 1 && group.some((use) => use.series.ownModel));
    const rest = same.filter((use) => !(use.series.ownModel && rivals.flat().includes(use)));
    breakdowns.push([fields, rest, false], [fields, all.filter((use) => use.series.adjusted), false]);
    comparisons.push(...rivals.map((group) => [fields, group, true]));
  }
  for (const [fields, group, models] of [...breakdowns, ...comparisons]) {
    for (let first = 0; first < group.length; first += MOST_COLUMNS) {
      const some = group.slice(first, first + MOST_COLUMNS);
      tables.push(new Table(JSON.parse(fields), new Set(some.flatMap((use) => use.keys)), some.map((use) => use.series), models, { scope, lead }));
    }
  }
  return tables;
}
