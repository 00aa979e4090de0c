// What this tab remembers until it is closed: `account`, `token`, `controller`, and the work that must outlast a
// reload, in `queued`, `unanswered` and `turns`. Never a password.

// One origin may hold several servers, each under a path of its own.
const KEY = `aifu ${import.meta.url}`;

export const session = {};

try {
  Object.assign(session, JSON.parse(sessionStorage.getItem(KEY)));
} catch {
  // Storage is switched off, so a reload signs out.
}

export function remember(changes) {
  Object.assign(session, changes);
  try {
    sessionStorage.setItem(KEY, JSON.stringify(session));
  } catch {
    // As above.
  }
}
