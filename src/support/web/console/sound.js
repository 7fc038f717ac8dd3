
// The console's sounds, and the notice that the browser blocks them.
class Sound {
  // Notes in Hz, and how often they repeat.
  static ALARM = { notes: [880, 660, 880, 660], everyMs: 2000 };
  static NO_SERVER = { notes: [330, 220], everyMs: 5000 };
  static NOTE_S = 0.22;

  #context = new AudioContext();
  #playedAt = new Map();

  constructor(notice) {
    const show = () => (notice.hidden = this.#context.state === "running");
    this.#context.onstatechange = show;
    show();
    // A browser allows sound only once the user has pressed something.
    const allow = ({ isTrusted }) => isTrusted && this.#context.resume();
    for (const gesture of ["click", "keydown"]) addEventListener(gesture, allow, true);
  }

  // Plays the sound if its time has come.
  repeat(sound) {
    if (performance.now() >= (this.#playedAt.get(sound) ?? -Infinity) + sound.everyMs) this.#play(sound);
  }

  // The press that asks for this may be the one that allows sound.
  test() {
    this.#context.resume().then(() => this.#play(Sound.ALARM));
  }

  #play(sound) {
    const context = this.#context;
    if (context.state !== "running") return;
    this.#playedAt.set(sound, performance.now());
    const [tone, volume] = [new OscillatorNode(context, { type: "square" }), new GainNode(context, { gain: 0.2 })];
    const start = (index) => context.currentTime + index * Sound.NOTE_S;
    sound.notes.forEach((hertz, index) => tone.frequency.setValueAtTime(hertz, start(index)));
    tone.connect(volume).connect(context.destination);
    tone.start();
    tone.stop(start(sound.notes.length));
  }
}
