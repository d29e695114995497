// Lift studies. Each has one result for a whole epoch, which page_studies.py worked out.
const VERDICTS = {
  increase: (what) => `The ads increased ${what}`,
  decrease: (what) => `The ads decreased ${what}`,
  "no clear effect": (what) => `No clear effect on ${what}`,
  "too small": () => "Too small for a verdict",
  "empty arm": () => "No verdict: an arm is empty",
};

class StudyTable extends Table {
  constructor(study, epoch) {
    const { money } = study, outcome = money ? "Sales" : "Converters";
    const results = new Map(epoch.rows.map(([key, verdict, imbalanced, ...figures]) => [keyNumber(key), { verdict, imbalanced, figures }]));
    const columns = [
      { name: `${outcome} added`, money }, { name: "Relative lift", percent: true, ratio: true },
      { name: "Return on spend", about: "caused by the ads", money: true, ratio: true },
      ...["test arm", "control arm"].flatMap((about) => [{ name: "People", about }, { name: outcome, about, money }]),
    ].map((column, at) => ({ about: "", ...column, at, keys: [] }));
    const used = columns.filter(({ at }) => at !== 2 || [...results.values()].some(({ figures }) => figures[at]));
    super(Object.keys(epoch.rows[0][0]), results.keys(), used, false, { name: `Lift study: ${study.query}` });
    const day = (seconds) => Math.floor(seconds / DAY), covered = epoch.end - epoch.start;
    this.span = { periods: [{ day: day(epoch.opens), lastDay: day(epoch.closes - 1) }], seconds: covered, incomplete: epoch.incomplete };
    this.covered = used.map(() => covered);
    for (const row of this.rows) {
      const { verdict, imbalanced, figures } = results.get(row.key), label = this.fields.length ? row.label : "Everyone in the study";
      const points = used.map(({ at }) => figures[at] && { value: figures[at][0], low: figures[at][1], high: figures[at][2], covered });
      Object.assign(row, { label, points, imbalanced, verdict: VERDICTS[verdict](money ? "sales" : "conversions") });
    }
    this.element.className = "study";
    this.dates.textContent = joined([spanText(epoch), study.scope], " · ");
    this.notice.textContent = joined([epoch.incomplete && "Some of these days may be incomplete.", study.repeats]);
    this.hints.textContent = joined([
      "The test arm saw the ads, and they were withheld from the control arm. The difference is the ads' doing only if the arms were drawn at random.",
      "The intervals of what was added hold both chance and noise, 19 times in 20. Those of the arms hold only the noise.",
      this.rows.length > 1 && "Even without any effect, about one row in 20 gets a verdict by chance.",
      money && `Each person's sales count up to ${spelled(study.cap, 0, 4)}.`,
    ]);
  }

  measure() {
    this.range = this.scope.range;
    this.rank();
  }

  rowElement(row) {
    const cells = this.columns.map((column, at) => make("td", { "data-name": joined([column.name, column.about], ", "), class: row.points[at] && swamped(row.points[at]) ? "swamped" : "" },
      figureText(column, row.points[at]), note(row.points[at] ? intervalText(column, row.points[at]) : "")));
    return make("tr", {}, make("th", { scope: "row" }, make("span", { class: "key" }, row.label), make("b", { class: "verdict" }, row.verdict),
      caution(row.imbalanced && "The arms' sizes are far from the planned holdout, so they may not be random")), ...cells);
  }
}

function studyPart(study) {
  const menu = epochMenu(draw), element = make("div"), tables = new Map();
  const days = (epoch) => [Math.floor(epoch.opens / DAY), Math.floor((epoch.closes - 1) / DAY)];
  const older = study.lacksOlder ? "To keep this page small, older results are left out. " : "";

  function draw() {
    const { from, to, whole } = view.range, focused = menu.element.contains(document.activeElement);
    const epoch = menu.pick(study.epochs.filter((each) => whole || (days(each)[0] >= from && days(each)[1] <= to)));
    if (!epoch) {
      const near = study.epochs.find((each) => days(each)[0] <= to) ?? study.epochs.at(-1);
      element.replaceChildren(make("section", { class: "study" }, make("h2", {}, `Lift study: ${study.query}`), make("p", { class: "caution unequal" },
        `A study has one result for each budget period that has ended, and the chosen dates do not hold a whole one. ${older}`, datesButton(...days(near)))));
      return;
    }
    if (!tables.has(epoch)) {
      tables.set(epoch, new StudyTable(study, epoch));
      tables.get(epoch).hints.append(` ${older}`);
    }
    const table = tables.get(epoch);
    table.search.before(menu.element);
    element.replaceChildren(table.element);
    table.draw();
    if (focused) menu.element.lastChild.focus();
  }
  return { element, draw, resize() {} };
}
