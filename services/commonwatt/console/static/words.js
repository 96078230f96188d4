// Figures in words. Times are shown as the API gives them: in the market's zone, not the reader's.

const SYMBOLS = { GBP: "£", EUR: "€", USD: "$" };
const LIMITS = {
  overvoltage: "voltage too high",
  undervoltage: "voltage too low",
  unbalance: "phases too unbalanced",
  line: "a line overloaded",
  transformer: "a transformer overloaded",
  no_solution: "no power-flow solution",
};

let currency = "";
export const useCurrency = (code) => (currency = code);

export const figure = (value, decimals = 0) =>
  value.toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals });

export function money(amount, decimals = 2) {
  const size = figure(Math.abs(amount), decimals);
  const sign = amount < 0 && /[1-9]/.test(size) ? "−" : "";
  return Object.hasOwn(SYMBOLS, currency)
    ? `${sign}${SYMBOLS[currency]}${size}`
    : `${sign}${size}\u00a0${currency}`;
}

export const price = (amount) => money(amount, 3);
export const energy = (kwh) => `${figure(kwh, !kwh || kwh >= 100 ? 0 : kwh >= 1 ? 1 : 2)}\u00a0kWh`;
export const count = (number, noun) => `${figure(number)} ${noun}${number === 1 ? "" : "s"}`;
export const clock = (slot) => slot.time.slice(11, 16);
export const limits = (kinds) => kinds.map((kind) => LIMITS[kind] ?? kind).join(" and ");

export const date = (slot) =>
  new Date(slot.time.slice(0, 10)).toLocaleDateString("en-GB", {
    weekday: "short", day: "numeric", month: "short", timeZone: "UTC",
  });
