// Data-driven credit. Steps add up over time and fits do not, so the chain is fitted here, to the steps of the chosen
// dates. release/estimates/markov.py explains the fit. A table of steps is a square, row after row: the channels and
// then the start, against the channels and then the conversion.
const REDRAWS = 400, CLEAR = 4, MOST_CHANNELS = 200;

// Gives a series of steps a line for each channel, in place of one for each step.
function byChannel(steps) {
  const listed = steps.keys.slice(1).map((key, at) => {
    const { part, next, ...fields } = report.keys[key], values = Object.values(fields);
    return { line: at + 1, part, next, fields, channel: values.at(-1), chain: JSON.stringify([Object.keys(fields), values.slice(0, -1)]) };
  });
  const states = [];
  for (const own of groupBy(listed, (step) => step.chain).values()) {
    const firsts = own.filter((step) => step.part === "first"), size = firsts.length;
    const place = new Map(firsts.map((step, at) => [step.channel, at]));
    const cellOf = ({ part, channel, next }) => (part === "first" ? size * (size + 1) + place.get(channel)
      : place.get(channel) * (size + 1) + (part === "last" ? size : place.get(next)));
    const chain = { steps, size, cells: own.map((step) => [step.line, cellOf(step)]), fits: new Map() };
    states.push(...firsts.map((first, state) => ({ chain, state, first })));
  }
  const { covered } = steps.amounts;
  return {
    ...steps, states: [null, ...states], keys: [-1, ...states.map(({ first }) => keyNumber(first.fields))],
    amounts: { covered: [covered[TOTAL], ...states.map(({ first }) => covered[first.line])] },
  };
}

// In place, by Gauss and Jordan. The diagonal of I − P dominates, so no rows need swapping.
function invert(matrix, size) {
  for (let pivot = 0; pivot < size; pivot++) {
    const top = pivot * size, scale = 1 / matrix[top + pivot];
    matrix[top + pivot] = 1;
    for (let at = 0; at < size; at++) matrix[top + at] *= scale;
    for (let row = 0; row < size * size; row += size) {
      const times = matrix[row + pivot];
      if (row === top || !times) continue;
      matrix[row + pivot] = 0;
      for (let at = 0; at < size; at++) matrix[row + at] -= times * matrix[top + at];
    }
  }
}

const addUp = (count, of) => {
  let sum = 0;
  for (let at = 0; at < count; at++) sum += of(at);
  return sum;
};
const listOf = (count, of) => Array.from({ length: count }, (_, at) => of(at));
const entriesOf = (counts, side) => listOf(side, (own) => addUp(side, (at) => (at === own ? 0 : counts[own * side + at] + counts[at * side + own])) / 2);

function chancesAndVisits(counts, size) {
  const side = size + 1, chances = counts.map((count, at) => (at % (side + 1) ? Math.max(0, count) : 0));
  for (let row = 0; row < side * side; row += side) {
    const sum = addUp(side, (at) => chances[row + at]) || 1;
    for (let at = 0; at < side; at++) chances[row + at] /= sum;
  }
  const channels = listOf(size, (at) => at), converts = new Set(channels.filter((at) => chances[at * side + size] > 0));
  for (const to of converts) for (const from of channels) if (chances[from * side + to] > 0) converts.add(from);
  const visits = new Float64Array(size * size);
  for (const from of converts) for (const to of channels) visits[from * size + to] = -chances[from * side + to];
  for (const at of channels) visits[at * size + at] = 1;
  invert(visits, size);
  return { chances, visits };
}

function removalShares(counts, size) {
  const side = size + 1, { chances, visits } = chancesAndVisits(counts, size);
  const effects = listOf(size, (channel) => Math.max(0, addUp(size, (at) => chances[size * side + at] * visits[at * size + channel]) /
    visits[channel * size + channel] * addUp(size, (at) => visits[channel * size + at] * chances[at * side + size])));
  const whole = addUp(size, (at) => effects[at]) || 1;
  return effects.map((effect) => effect / whole);
}

// The steps that stand clear of the noise, and the other entries spread as if their order did not matter.
function smoothed(counts, scales, size) {
  const side = size + 1, entries = entriesOf(counts, side);
  const steps = counts.map((count, at) => (at % (side + 1) && count > CLEAR * scales[at] ? count : 0));
  const leaving = entries.map((all, from) => Math.max(0, all - addUp(side, (to) => steps[from * side + to])));
  const entering = entries.map((all, to) => Math.max(0, all - addUp(side, (from) => steps[from * side + to])));
  leaving.forEach((left, from) => {
    const hidden = entering.map((amount, to) => (to !== from && !steps[from * side + to] && scales[from * side + to] ? amount : 0));
    const whole = addUp(side, (to) => hidden[to]) || 1;
    hidden.forEach((amount, to) => { steps[from * side + to] += left * amount / whole; });
  });
  return steps;
}

// By the entries in `counts` and the returns in `chain`. Noise can make it negative.
function signedCredit(counts, chain, size) {
  const entries = entriesOf(counts, size + 1), conversions = Math.max(0, entries[size]), { visits } = chancesAndVisits(chain, size);
  const reaching = listOf(size, (at) => entries[at] / visits[at * size + at]);
  const whole = Math.max(addUp(size, (at) => reaching[at]), conversions) || 1;
  return reaching.map((paths) => conversions * paths / whole);
}

// Moves all channels by one amount, stopping at 0, so that they add up.
function nearestDivision(credit, conversions) {
  let excess = -conversions;
  const shift = Math.max(...[...credit].sort((first, second) => second - first).map((own, at) => (excess += own) / (at + 1)));
  return credit.map((own) => Math.max(0, own - shift));
}

// How far the fit moves when the noise is drawn again, and without smoothing. This noise protects nobody, and is
// seeded so that the same dates always give the same interval.
function creditMargins({ counts, scales, centre }, size) {
  if (!scales.some(Boolean)) return centre.map(() => 0);
  let seed = 20260101;
  const laplace = () => {
    const uniform = (seed = (seed * 48271) % 2147483647) / 2147483647 - 0.5;
    return Math.sign(uniform) * Math.log(1 - 2 * Math.abs(uniform));
  };
  const distances = centre.map(() => new Float64Array(REDRAWS));
  for (let draw = 0; draw < REDRAWS; draw++) {
    const redrawn = counts.map((count, at) => count + scales[at] * laplace());
    signedCredit(redrawn, smoothed(redrawn, scales, size), size).forEach((own, at) => { distances[at][draw] = Math.abs(own - centre[at]); });
  }
  return signedCredit(counts, counts, size).map((own, at) => distances[at].sort()[Math.round(0.95 * REDRAWS)] + Math.abs(own - centre[at]));
}

function fitOf({ steps, size, cells, fits }, listed) {
  const name = `${listed[0].at} ${listed.at(-1).at} ${listed.length}`;
  if (!fits.has(name)) {
    const [counts, scales] = [0, 1].map(() => new Float64Array((size + 1) ** 2));
    for (const [line, at] of cells) {
      counts[at] = sumOf(steps, "value", line, listed);
      scales[at] = Math.sqrt(sumOf(steps, "variance", line, listed) / 2);
    }
    const conversions = entriesOf(counts, size + 1)[size], noisy = scales.some(Boolean);
    const centre = noisy ? signedCredit(counts, smoothed(counts, scales, size), size) : removalShares(counts, size).map((share) => share * conversions);
    const credit = noisy ? nearestDivision(centre, conversions) : centre;
    fits.set(name, conversions > 0 && credit.some(Boolean) && { counts, scales, centre, credit });
  }
  return fits.get(name);
}

// Intervals take most of the time, so they are worked out only for the figures that are shown.
function fittedFigure({ chain, state }, span) {
  const fit = chain.size <= MOST_CHANNELS && fitOf(chain, span.periods);
  if (!fit) return { value: null, why: chain.size > MOST_CHANNELS ? "too many channels to fit" : "no conversions to divide" };
  const value = fit.credit[state], centre = fit.centre[state], margin = () => (fit.margins ??= creditMargins(fit, chain.size))[state];
  return {
    value, get low() { return Math.min(value, Math.max(0, centre - margin())); }, get high() { return Math.max(value, centre) + margin(); },
  };
}

// Whether a chart of so many fits would keep the reader waiting.
const tooManyFits = (series, line, count) => series.fitted && count * REDRAWS * (series.states[line].chain.size ** 3 + 1500) > 6e7;

report.series = report.series.map((series) => (series.fitted ? byChannel(series) : series));
