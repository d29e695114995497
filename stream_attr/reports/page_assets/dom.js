// Small helpers. Users' text only ever reaches the page as text nodes and attribute values.
const report = JSON.parse(document.getElementById("data").textContent);
const DRAWN = ["svg", "g", "path", "line", "circle", "rect", "text"];

function make(tag, attributes = {}, ...children) {
  const node = DRAWN.includes(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

// Unlike replaceChildren, it takes more nodes than a call can have arguments.
function fill(parent, children) {
  parent.replaceChildren();
  for (const child of children) parent.append(child);
}

const note = (text, tag = "span") => make(tag, { class: "note" }, text);
const caution = (text, tag = "span") => (text ? make(tag, { class: "caution" }, text) : "");
const capital = (text) => text[0].toUpperCase() + text.substring(1);
const joined = (parts, separator = " ") => parts.filter(Boolean).join(separator);
const least = (list, of) => list.reduce((found, item) => Math.min(found, of(item)), Infinity);
const greatest = (list, of) => list.reduce((found, item) => Math.max(found, of(item)), -Infinity);

function groupBy(list, nameOf) {
  const groups = new Map();
  for (const item of list) {
    const name = nameOf(item);
    if (!groups.has(name)) groups.set(name, []);
    groups.get(name).push(item);
  }
  return groups;
}

let keyNumbers;

// The place of a key in report.keys, which gets those that it lacks.
function keyNumber(key) {
  keyNumbers ??= new Map(report.keys.map((each, at) => [JSON.stringify(each), at]));
  const text = JSON.stringify(key);
  if (!keyNumbers.has(text)) keyNumbers.set(text, report.keys.push(key) - 1);
  return keyNumbers.get(text);
}

// What every part of the page is drawn for: a range of dates, the range before it, and whether it is being printed.
// A part that narrows the dates has a *scope* of its own, with a `range` and a `before`.
const view = { range: null, before: null, printing: false };
