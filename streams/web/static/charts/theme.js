// A canvas cannot use the page's style sheet, so it asks for each colour whenever it draws.

export const FONT = "11px system-ui, sans-serif";

export function colour(name, opacity = 1) {
  const alpha = Math.round(255 * opacity).toString(16).padStart(2, "0");
  return () => `${getComputedStyle(document.body).getPropertyValue(`--${name}`)}${alpha}`;
}
