// A period is the least time that the page has figures for: a window, or a sum of older windows. A span is some periods
// together. A range is the span of some whole days. Days are counted from 1970 on the clocks of the report's time zone.
const DAY = 86400;
// A day has 23 or 25 hours when the clocks change.
const CLOCK_CHANGE = 7200;

const periods = report.periods.start.map((start, at) => {
  const { end, length, startShift, endShift, summed } = report.periods;
  const opens = start + startShift[at], closes = end[at] + endShift[at], day = Math.floor(opens / DAY);
  const lastDay = Math.max(day, Math.floor(closes / DAY) - 1);
  return { at, start, end: end[at], length: length[at], opens, closes, day, lastDay, summed: at < summed };
});
for (const at of report.incomplete) periods[at].incomplete = true;
const FIRST_DAY = periods[0].day, LAST_DAY = greatest(periods, (period) => period.lastDay);

const clockText = (seconds) => new Date(Math.round(seconds * 1000)).toISOString();
const dayText = (day) => clockText(day * DAY).substring(0, 10);
const readDay = (text) => (/^\d{4}-\d\d-\d\d$/.test(text) ? Date.parse(text) / 1000 / DAY : NaN);
const weekOf = (day) => day - ((((day + 3) % 7) + 7) % 7);

// The first day of the month that is `later` months after this day's.
function monthOf(day, later = 0) {
  const date = new Date(day * DAY * 1000);
  return Date.UTC(date.getUTCFullYear(), date.getUTCMonth() + later) / 1000 / DAY;
}

function spanOf(listed) {
  let seconds = 0, end = -Infinity, closes;
  for (const period of listed) {
    // Queries with windows of different lengths have periods that overlap.
    seconds += Math.max(0, Math.min(period.length, period.end - Math.max(period.start, end)));
    if (period.end > end) ({ end, closes } = period);
  }
  const incomplete = listed.some((period) => period.incomplete);
  return { periods: listed, start: listed[0]?.start, opens: listed[0]?.opens, end, closes, seconds, incomplete };
}

const within = (times, { start, end }) => times.filter((time) => time > start && time < end);

function spanText({ opens, closes }) {
  if (opens % DAY === 0 && closes % DAY === 0) return daysText(opens / DAY, closes / DAY - 1);
  const [from, to] = [opens, closes].map((time) => clockText(time).replace("T", " ").replace(/(:00)?\.000Z|Z/, ""));
  return `${from} to ${to.startsWith(from.substring(0, 10)) ? to.substring(11) : to}`;
}
const daysText = (from, to) => (from === to ? dayText(from) : `${dayText(from)} to ${dayText(to)}`);

// A period is never cut, so a range grows to hold all that it touches.
function rangeOf(askedFrom, askedTo) {
  const touched = periods.filter((period) => period.day <= askedTo && period.lastDay >= askedFrom);
  const from = Math.min(askedFrom, least(touched, (period) => period.day));
  const to = Math.max(askedTo, greatest(touched, (period) => period.lastDay));
  const span = spanOf(periods.filter((period) => period.day >= from && period.lastDay <= to)), days = to - from + 1;
  const widened = from !== askedFrom || to !== askedTo, hasGaps = span.seconds < days * DAY - CLOCK_CHANGE;
  return { ...span, from, to, days, widened, hasGaps, whole: span.periods.length === periods.length };
}
const rangeText = (range) => daysText(range.from, range.to);

// As many days before it, or as many months if it is whole months. Null if the report does not reach back so far.
function rangeBefore({ from, to, days }) {
  const wholeMonths = from === monthOf(from) && to + 1 === monthOf(to + 1);
  const first = wholeMonths ? monthOf(from, -Math.round(days / 30.44)) : from - days;
  return first < FIRST_DAY ? null : rangeOf(first, from - 1);
}

// A day that is not over would look like a fall.
function lastDays(count) {
  const last = LAST_DAY > FIRST_DAY && rangeOf(LAST_DAY, LAST_DAY).hasGaps ? LAST_DAY - 1 : LAST_DAY;
  return rangeOf(Math.max(FIRST_DAY, last - count + 1), last);
}

// For each grain of a chart: the day on which a period's group opens, the day after its last, and its longest period.
const GRAINS = {
  day: { opens: (day) => day, ends: (day) => day + 1, longest: 1 },
  week: { opens: weekOf, ends: (day) => weekOf(day) + 7, longest: 7 },
  month: { opens: monthOf, ends: (day) => monthOf(day, 1), longest: 31 },
};

// The range cut into spans of one grain. `short` marks a week or a month that lacks some of its days.
function spansBy(range, grain) {
  if (grain === "window") return range.periods.filter((period) => !period.summed).map((period) => spanOf([period]));
  const { opens, ends, longest } = GRAINS[grain], order = Object.keys(GRAINS);
  const sumsFit = order.slice(0, order.indexOf(grain) + 1).includes(report.periods.grain);
  const fitting = range.periods.filter((period) => (period.summed ? sumsFit : period.length <= longest * DAY + CLOCK_CHANGE));
  return [...groupBy(fitting, (period) => opens(period.day))].map(([day, listed]) => {
    const span = spanOf(listed);
    return { ...span, short: span.seconds < (ends(day) - day) * DAY - CLOCK_CHANGE };
  });
}

// Whether users can have spent more of their bound in one span than in the other: whether the two differ in the mean,
// or the root mean square, of the time since budgets were last full.
function boundDistorts(first, second) {
  const ages = ({ start, end }) => {
    const renewals = [report.renewals.findLast((time) => time <= start) ?? periods[0].start];
    renewals.push(...within(report.renewals, { start, end }));
    const moment = (power) => renewals.reduce((sum, time, at) =>
      sum + ((renewals[at + 1] ?? end) - time) ** power - Math.max(0, start - time) ** power, 0) / power / (end - start);
    return [moment(2), Math.sqrt(moment(3))];
  };
  const [ours, theirs] = [first, second].map(ages);
  return report.bounded && ours.some((age, at) => Math.abs(age - theirs[at]) > age / 40);
}
