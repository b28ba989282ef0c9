// Numbers as people read them.

export const count = (number) => number.toLocaleString("en");
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const percent = (part, whole = 1, digits = 1) => (whole ? `${((100 * part) / whole).toFixed(digits)}%` : "–");

export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(units.length - 1, Math.floor(Math.log2(Math.max(1, Math.abs(bytes))) / 10));
  const amount = bytes / 1024 ** power;
  return `${Number(amount.toFixed(power && Math.abs(amount) < 100 ? 1 : 0))} ${units[power]}`;
}

export function rate(bits) {
  const [unit, name] = [[1e9, "Gbit/s"], [1e6, "Mbit/s"]].find(([least]) => bits >= least) ?? [1e3, "kbit/s"];
  return `${Number((bits / unit).toFixed(bits < 100 * unit ? 1 : 0))} ${name}`;
}

export function duration(seconds) {
  for (const [large, unit, small, subunit] of [[86400, "d", 3600, "h"], [3600, "h", 60, "min"], [60, "min", 1, "s"]]) {
    const rest = Math.floor((seconds % large) / small);
    if (seconds >= large) return `${Math.floor(seconds / large)} ${unit}${rest ? ` ${rest} ${subunit}` : ""}`;
  }
  return `${Number(seconds.toFixed(seconds < 10 ? 1 : 0))} s`;
}
