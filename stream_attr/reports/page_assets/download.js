// A table as a CSV file.

function csvField(value) {
  if (typeof value === "number") return String(Number(value.toPrecision(12)));
  // A leading apostrophe keeps a spreadsheet from running text as a formula.
  const text = /^[=+\-@\t\r]/.test(value) && !/^-\d+(\.\d+)?$/.test(value) ? `'${value}` : String(value ?? "");
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

// Each of `rows` has a `key`, and a point or null for each of the `titles`. A study's have a `verdict` too.
function downloadTable(name, fields, titles, rows, span) {
  const dates = span.periods.length ? [dayText(span.periods[0].day), dayText(greatest(span.periods, (period) => period.lastDay))] : [];
  const verdicts = rows[0]?.verdict ? ["verdict", "imbalanced"] : [];
  const header = [...fields, "first_day", "last_day", ...verdicts,
    ...titles.flatMap((title) => [title, `${title} ci_low`, `${title} ci_high`, `${title} days`]), "private", "incomplete"];
  const lines = rows.map(({ key, points, ...row }) => [
    ...fields.map((field) => valueLabel(report.keys[key][field])), ...dates, ...verdicts.map((name) => row[name]),
    ...points.flatMap((point) => [point?.value, point?.low, point?.high, Number(((point?.covered ?? 0) / DAY).toFixed(3))]),
    !report.exact, span.incomplete,
  ]);
  // The byte order mark tells Excel that the text is UTF-8.
  const text = `\ufeff${[header, ...lines].map((line) => `${line.map(csvField).join(",")}\r\n`).join("")}`;
  const file = joined([name.toLowerCase().replace(/[^\p{L}\p{N}]+/gu, "-"), ...dates, report.exact && "NOT-private"], "_");
  const link = make("a", { href: URL.createObjectURL(new Blob([text], { type: "text/csv" })), download: `${file}.csv` });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}
