// Figures in words.
const formats = new Map();

function spelled(value, fewest, most) {
  const name = `${fewest} ${most}`;
  if (!formats.has(name)) {
    formats.set(name, new Intl.NumberFormat("en", { minimumFractionDigits: fewest, maximumFractionDigits: most }));
  }
  // Adding 0 turns -0 into 0.
  return formats.get(name).format(Number(value.toFixed(most)) + 0);
}

// Money has two decimals, or more if it would round to nothing. Other figures have no more than the noise leaves meaning to.
function number(series, point, value = point.value) {
  const scale = series.percent ? 100 : 1, noise = width(point) * scale, small = Math.abs(point.value * scale) < 0.1;
  const most = noise ? Math.min(6, Math.max(0, (series.ratio ? 1 : 0) - Math.floor(Math.log10(noise)))) : 4;
  if (series.money) return spelled(value, 2, series.ratio && small ? Math.max(2, most) : 2);
  const digits = series.ratio && noise && !small ? Math.min(most, 2) : most;
  return spelled(value * scale, noise ? digits : 0, digits) + (series.percent ? "%" : "");
}
const figureText = (series, point) => ((point?.value ?? null) === null ? "–" : number(series, point));
const fullName = (series) => (series.adjusted ? `${series.name} without the limits` : series.name);

function intervalText(series, point) {
  if (!point) return series.fact && report.undatedFacts ? "needs facts with dates" : series.thresholded ? "none shown" : "not measured";
  if (point.why) return point.why;
  if (point.value === null) return report.exact ? "nothing to divide by" : "lost in noise";
  if (!width(point)) return "";
  const even = !series.ratio && Math.abs(point.high + point.low - 2 * point.value) < width(point) / 50;
  return even ? `± ${number(series, point, width(point))}`
    : `${number(series, point, point.low)} to ${number(series, point, point.high)}`;
}

// Such as "3 of 10 days".
function shareOfTime(covered, seconds) {
  const [part, whole] = [covered, seconds].map((time) => spelled(time / DAY, 0, 1));
  return seconds >= 2 * DAY - CLOCK_CHANGE && part !== whole ? `${part} of ${whole} days`
    : `${Math.min(99, Math.max(1, Math.round((covered / seconds) * 100)))}% of the time`;
}

function coverageText(point) {
  if (!point?.partial) return "";
  const { first, last } = point, dates = spanText({ opens: first.opens, closes: last.closes });
  return `Only ${shareOfTime(point.covered, point.span.seconds)}${first.summed || last.summed ? ", within" : ":"} ${dates}`;
}

function leftOutText(series, point) {
  const others = series.fact ? `rows without ${series.fact} in the facts` : "rows that only one side has";
  const parts = joined([point?.lacksRest && "“(all others)”", point?.lacksKeys && others], " and ");
  return parts && `Leaves out ${parts}`;
}

function changeText({ step, share, perDay }) {
  if (!step) return report.exact ? "no change" : "no clear change";
  const size = share !== null && `${report.exact ? "" : "about "}${(share * 100).toFixed(share < 0.01 ? 1 : 0)}%`;
  return joined([step > 0 ? "up" : "down", size, perDay && "a day"]);
}

const doubtsOf = (change) => [change.settingsChanged && "a change of settings", change.keysChanged && "a change of keys"];
const BOUND = `Only each user's first few ${report.countsImpressions ? "impressions or " : ""}conversions count until their budget ` +
  "renews, so the later days of a budget period count fewer, and the cost of each looks higher.";
const totalCaveat = (series) => joined([series.repeats,
  series.epochs && series.keys.length > 1 && `Counts a person once for each ${Object.keys(report.keys[series.keys[1]]).map(fieldName).join(" and ")}.`]);

function missingText(shares) {
  const percent = (share) => `${Number((share * 100).toFixed(share < 0.01 ? 1 : 0))}%`;
  const about = (ends) => {
    const [low, best, high] = ends.map(percent);
    // The middle of so wide a range would be read as a finding.
    if (ends[2] - ends[0] > 0.5) return `anything from ${low} to ${high}`;
    return low === high ? `about ${best}` : `about ${best} (${low} to ${high})`;
  };
  const whole = `The counted figure lacks ${about(shares.whole)} of this.`;
  return shares.caps[2] ? `${whole} The caps took ${about(shares.caps)} of the counted orders' value.` : whole;
}

const fieldName = (field) => field.replace(/^(impression|conversion)\./, "").replace(/_id$/, "").replaceAll("_", " ");
const valueLabel = (value) => (value === null ? "(all others)" : value || "(none)");

function keyLabel(key) {
  const values = Object.values(report.keys[key]);
  return values.every((value) => value === null) ? valueLabel(null) : values.map(valueLabel).join(" · ");
}
