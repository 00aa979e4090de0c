// Records speech, and turns it into the WAV file that modules read.

import { h } from "./dom.js";

const RATE = 16_000;

/** Returns a button that starts and ends a recording. `done` gets the file, and `failed` a message. */
export function recordButton(done, failed) {
  let recorder = null;
  const stop = () => recorder?.stop();
  const button = h("button.quiet", { type: "button", click: () => (recorder ? stop() : record()) }, "Record");

  async function record() {
    let stream;
    try {
      button.disabled = true;
      stream = await navigator.mediaDevices.getUserMedia({ audio: true });
      recorder = new MediaRecorder(stream);
      const recorded = new Promise((resolve) => (recorder.ondataavailable = resolve));
      recorder.start();
      addEventListener("hashchange", stop, { once: true });
      Object.assign(button, { disabled: false, textContent: "Stop recording" });
      const { data } = await recorded;
      done(wav(await new OfflineAudioContext(1, 1, RATE).decodeAudioData(await data.arrayBuffer())));
    } catch (error) {
      failed(stream ? "Nothing was recorded. Speak for longer." : `The microphone cannot be used. ${error.message}`);
    } finally {
      for (const track of stream?.getTracks() ?? []) track.stop();
      recorder = null;
      Object.assign(button, { disabled: false, textContent: "Record" });
    }
  }

  return navigator.mediaDevices && button; // which only a secure page has
}

/** Returns the first channel as 16-bit PCM. */
function wav(sound) {
  const samples = Int16Array.from(sound.getChannelData(0), (sample) => Math.max(-1, Math.min(1, sample)) * 0x7fff);
  const [words, halves] = [(...each) => Uint32Array.of(...each), (...each) => Uint16Array.of(...each)];
  const format = ["fmt ", words(16), halves(1, 1), words(RATE, 2 * RATE), halves(2, 16)];
  const data = ["data", words(samples.byteLength), samples];
  return new File(["RIFF", words(36 + samples.byteLength), "WAVE", ...format, ...data], "recording.wav");
}
