// Adds up the amounts that page_data.py wrote. Periods have independent noise, so their variances add, and the noise
// that a joint plan's rows share is in those amounts already. A series has a line for its total, then one for each key.
const TOTAL = 0, CLEAR_MARGINS = 2;
const [NORMAL, SLOPE, BEND] = report.factor;
const decoded = new Map();

function amountsOf(series, name, line) {
  const number = series.amounts[name]?.[line];
  if (number !== undefined && !decoded.has(number)) {
    const { runs, digits, decimals } = report.arrays[number], amounts = new Float64Array(periods.length);
    digits?.forEach((digit, at) => { amounts[at] = digit / 10 ** decimals; });
    for (let run = 0, at = 0; run < runs?.length; run += 2) {
      for (const end = at + runs[run]; at < end; at++) amounts[at] = runs[run + 1] * periods[at].length;
    }
    decoded.set(number, amounts);
  }
  return decoded.get(number);
}

function sumOf(series, name, line, listed) {
  const amounts = amountsOf(series, name, line);
  let sum = 0;
  if (amounts) for (const period of listed) sum += amounts[period.at];
  return sum;
}

// A threshold leaves out a key's small figures, but the key was measured whenever its query was.
const coverageOf = (series, line) => amountsOf(series, "covered", series.thresholded ? TOTAL : line);
const measuredIn = (series, line, span) => span.periods.filter((period) => coverageOf(series, line)[period.at] > 0);
const nearly = (first, second) => Math.abs(first - second) <= 1e-6 * Math.abs(second);
const less = (first, second) => first < second && !nearly(first, second);

// The periods of a span that all of these series measured in full.
function commonSpan(listed, span) {
  const full = (period) => listed.every((series) => !less(coverageOf(series, TOTAL)[period.at], period.length));
  return spanOf(span.periods.filter(full));
}

// How many deviations hold 95% of a sum of Laplace noises. page_cells.py explains it.
function factor(variance, tails) {
  const share = variance > 0 ? Math.min(1, tails / variance ** 2) : 0;
  return NORMAL + SLOPE * share - BEND * share ** 2;
}

function plainFigure(sum) {
  const value = sum("value"), margin = factor(sum("variance"), sum("tails")) * Math.sqrt(sum("variance"));
  return { value, low: value - margin - sum("stretch"), high: value + margin };
}

// Fieller's interval, as in ratios.py.
function ratioFigure(sum) {
  const [top, bottom, shared] = ["value", "divisor", "covariance"].map(sum);
  const topVariance = sum("variance"), bottomVariance = sum("divisor_variance");
  const bottomFactor = factor(bottomVariance, sum("divisor_tails"));
  const zSquared = Math.max(factor(topVariance, sum("tails")), bottomFactor) ** 2;
  const clearance = bottom ** 2 - zSquared * bottomVariance, middle = top * bottom - zSquared * shared;
  if (bottom <= CLEAR_MARGINS * bottomFactor * Math.sqrt(bottomVariance) || clearance <= 0) return { value: null };
  const value = top / bottom;
  if (!topVariance && !bottomVariance) return { value, low: value, high: value };
  const spread = zSquared * (bottom ** 2 * topVariance - 2 * top * bottom * shared + top ** 2 * bottomVariance);
  const reach = Math.sqrt(Math.max(0, spread - zSquared ** 2 * (topVariance * bottomVariance - shared ** 2)));
  return { value, low: (middle - reach) / clearance, high: (middle + reach) / clearance };
}

// The estimates of one epoch err together, and those of different epochs independently. estimate_terms in adjust.py
// explains the amounts. A sum of windows can reach into a second epoch, and then only the upper limit holds.
function driftVariance(series, name, line, listed) {
  const renewals = new Set(report.renewals), epochs = [];
  const loads = name === "drift" ? Object.keys(series.amounts).filter((each) => each.startsWith("load")) : [];
  listed.forEach((period, at) => (at && !renewals.has(period.start) ? epochs.at(-1).push(period) : epochs.push([period])));
  return epochs.reduce((variance, epoch) => {
    const exact = loads.length && !within(report.renewals, spanOf(epoch)).length;
    return (exact ? loads : [name]).reduce((sum, each) => sum + sumOf(series, each, line, epoch) ** 2, variance);
  }, 0);
}

// Estimates come right after the series that they adjust.
const countedOf = (series) => (series.adjusted ? report.series.slice(0, report.series.indexOf(series)).findLast((each) => !each.adjusted) : series);

// As in adjust.py.
function adjustedFigure(sum, drift) {
  const counted = plainFigure(sum), value = counted.value + sum("extra"), centre = counted.value + sum("centre");
  const noise = factor(sum("variance"), sum("tails")) ** 2 * sum("grown_variance");
  const margin = Math.sqrt(noise + NORMAL ** 2 * (drift("drift") + sum("scatter")));
  const low = centre - margin - (counted.value > 0 ? value / counted.value : 1) * sum("stretch");
  const lacking = (extra, prefix) => {
    const reach = NORMAL * Math.sqrt(drift(`${prefix}drift`)), best = sum(extra), middle = sum(`${prefix}centre`);
    const ends = [Math.min(best, middle - reach), best, Math.max(best, middle + reach)];
    return ends.map((amount) => Math.max(0, amount) / (counted.value + Math.max(0, amount)));
  };
  return {
    value, low: Math.min(value, sum("refunds") ? low : Math.max(low, counted.low)), high: Math.max(value, centre + margin),
    shares: counted.value > 0 && { whole: lacking("extra", ""), caps: lacking("caps_extra", "caps_") },
  };
}

// A fact is about a whole day, or without dates about the whole report, and is never set against a part of that.
function withWholeFacts(series, line, listed) {
  if (report.undatedFacts) {
    const amounts = amountsOf(series, series.factDivides ? "divisor" : "value", line);
    const rate = (period) => (amounts?.[period.at] ?? 0) / period.length;
    return listed.length === periods.length && listed.every((period) => nearly(rate(period), rate(listed[0]))) ? listed : [];
  }
  const first = listed.findIndex((period) => period.opens % DAY === 0 || period.summed);
  return first < 0 ? [] : listed.slice(first, listed.findLastIndex((period) => period.closes % DAY === 0 || period.summed) + 1);
}

// One line's figure for a span, or null if none of the span was measured. A ratio that noise swamps has the value null.
function figureOf(series, line, span) {
  let listed = measuredIn(series, line, span);
  if (series.fact) listed = withWholeFacts(series, line, listed);
  if (!listed.length || (line !== TOTAL && !sumOf(series, "covered", line, listed))) return null;
  const covered = sumOf(series, "covered", series.thresholded ? TOTAL : line, listed);
  const undated = series.fact && report.undatedFacts && (series.factDivides ? "divisor" : "value");
  const sum = (name) => sumOf(series, name, line, listed) / (name === undated ? covered : 1);
  const found = series.adjusted ? adjustedFigure(sum, (name) => driftVariance(series, name, line, listed))
    : series.fitted ? fittedFigure(series.states[line], span) : series.ratio ? ratioFigure(sum) : plainFigure(sum);
  const lacks = { lacksRest: sum("lacks_rest") > 0, lacksKeys: sum("lacks_keys") > 0 };
  return Object.assign(found, lacks, { span, covered, partial: less(covered, span.seconds), first: listed[0], last: listed.at(-1) });
}

// A point for a chart. That of a cumulative series has the figure from the start of the range to the end of its span.
function pointOf(series, line, span, range) {
  if (!series.cumulative) return figureOf(series, line, span);
  const point = figureOf(series, line, spanOf(range.periods.filter((period) => period.end <= span.end)));
  return point && { ...point, span: { ...span, short: false }, soFar: point.span };
}

const width = (point) => (point.high - point.low) / 2;
const swamped = (point) => point.value === null || (width(point) > 0 && point.low <= 0 && point.high >= 0);
const isRest = (key) => Object.values(report.keys[key]).includes(null);

// Whether a total, or a row for all the others, stands for other keys in one range than in the other.
function keysChanged(series, line, both) {
  const total = line === TOTAL;
  if (series.thresholded || (total ? series.hasRest && !series.fact : !isRest(series.keys[line]))) return false;
  if (total && series.hasRest && !sumOf(series, "lacks_rest", TOTAL, both.periods)) return false;
  const whole = sumOf(series, "covered", TOTAL, both.periods);
  return series.keys.some((_, other) => {
    const covered = sumOf(series, "covered", other, both.periods);
    return covered > 0 && less(covered, whole);
  });
}

// How a line changed from one range to the next. `step` is 0 if noise could explain it, and null if they do not compare.
function changeOf(series, line, range, before) {
  const [now, then] = [range, before].map((each) => figureOf(series, line, each));
  if (!now || now.value === null || series.adjusted || (series.thresholded && line !== TOTAL)) return null;
  const refuse = (reason) => ({ step: null, reason });
  if (range.hasGaps || before.hasGaps || range.incomplete || before.incomplete) return refuse("some days are missing or incomplete");
  if (!then || now.partial || then.partial) return refuse("it was not measured on all the days");
  if (then.value === null) return refuse("there was too little to divide by");
  const perDay = !series.ratio && range.days !== before.days, scale = perDay ? range.days / before.days : 1;
  const step = now.value - then.value * scale, [near, far] = step > 0 ? ["low", "high"] : ["high", "low"];
  const noise = Math.hypot(now.value - now[near], (then[far] - then.value) * scale);
  const clear = Math.abs(step) > noise + 1e-9 * Math.abs(now.value);
  const both = spanOf([...before.periods, ...range.periods]);
  return {
    step: clear ? step : 0, perDay, share: then.low > 0 ? Math.abs(step / scale / then.value) : null,
    settingsChanged: within(series.changes, both).length > 0,
    keysChanged: keysChanged(series, line, both),
  };
}
