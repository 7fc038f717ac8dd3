
// Calls to the server, with the user's token.

const TIMEOUT_MS = 20000;

// The user who made the call has signed out since, so its outcome concerns nobody.
class Obsolete extends Error {}

// Gives the answer's body as `read` reads it, or null if it has none. A 401 is also told to the
// page, as the event "refused".
async function call(method, path, read = (response) => response.json()) {
  const { token } = sessionStorage;
  const url = new URL(path, `${location.origin}/console/`);
  const headers = { Authorization: `Bearer ${token}` };
  const request = new Request(url, { method, headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
  const response = await fetch(request).catch(() => null);
  let body = null;
  if (response && response.status !== 204) {
    // A proxy's answer may be anything.
    body = await (response.ok ? read(response) : response.json()).catch(() => undefined);
  }
  if (token !== sessionStorage.token) throw new Obsolete();
  if (!response) throw new Error("the server does not answer");
  if (response.ok && body !== undefined) return body;
  const reason = response.ok ? "the server's answer cannot be read" : `the server answers ${response.status}`;
  const error = new Error(body?.detail ?? reason);
  if (response.status === 401) dispatchEvent(new CustomEvent("refused", { detail: error }));
  throw error;
}

// Repeats a piece of work, one run at a time. `tick` drives it, as a hidden page's timers may stall.
class Poller {
  // Why the last run failed, if it did.
  error = null;
  #dueAt = 0;
  #isBusy = false;
  #isHurried = false;

  constructor(work, pauseMs) {
    Object.assign(this, { work, pauseMs });
  }

  async tick() {
    if (this.#isBusy || (performance.now() < this.#dueAt && !this.#isHurried)) return;
    [this.#isBusy, this.#isHurried] = [true, false];
    this.error = await this.work().then(() => null, (error) => (error instanceof Obsolete ? null : error));
    [this.#isBusy, this.#dueAt] = [false, performance.now() + this.pauseMs()];
  }

  hurry() {
    this.#isHurried = true;
    if (sessionStorage.token) this.tick();
  }
}

// Has a button do `work`, and say in `outcome` how that went: what it gives, or why it failed.
function onPress(button, outcome, work) {
  button.onclick = async () => {
    button.disabled = true;
    const failed = (error) => (error instanceof Obsolete ? "" : `Failed: ${error.message}.`);
    setText(outcome, (await work().catch(failed)) ?? "");
    button.disabled = false;
  };
}
