let offsetMs = 0;

/** The database's time, by which work falls due. The browser's own clock may be minutes off. */
export function now(): number {
  return Date.now() + offsetMs;
}

export function setNow(time: number): void {
  offsetMs = time - Date.now();
}
