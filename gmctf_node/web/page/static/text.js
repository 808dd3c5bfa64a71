// Elements and wording. All that comes from the node is set as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, text, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent: text }, properties);
}

// Screen readers repeat a status each time it is set.
export function setText(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

export const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}.`;

export const number = (value) => value.toLocaleString("en");

export const count = (value, one, many = `${one}s`) => `${number(value)} ${value === 1 ? one : many}`;

// Each part is isolated, so right-to-left text cannot reorder its neighbours.
export const joined = (...parts) =>
  parts.filter(Boolean).map((part) => `\u2068${part}\u2069`).join(" · ");

export function size(bytes) {
  const units = ["bytes", "kB", "MB", "GB", "TB", "PB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log10(Math.max(1, bytes * 1.0005)) / 3));
  return `${Number((bytes / 1000 ** power).toPrecision(3))} ${units[power]}`;
}

export function duration(seconds) {
  if (seconds < 90) return `${Math.round(seconds)} s`;
  if (seconds < 5400) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} days`;
}

function nameGroup(group) {
  const [family, ...others] = group.split("^");
  return [family, others.filter(Boolean).join(" ")].filter(Boolean).join(", ");
}

export const personName = (name) => name.split("=").map(nameGroup).filter(Boolean).join("=") || "No name";

// Anonymisers leave 00 for the month and the day.
export const date = (text) =>
  text.replace(/^(\d{4})(\d\d)(\d\d)$/, "$1-$2-$3").replace(/(-00)+$/, "");
