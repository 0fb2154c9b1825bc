import js from "@eslint/js";

// The page must send nothing, and must never turn text into markup or code.
const senders = ["fetch", "XMLHttpRequest", "WebSocket", "EventSource", "RTCPeerConnection", "navigator", "location", "open"];
const markup = ["innerHTML", "outerHTML", "insertAdjacentHTML", "write"];

export default [
  js.configs.recommended,
  {
    languageOptions: { ecmaVersion: 2021, sourceType: "script" },
    rules: {
      "no-undef": "off", // The scripts share one scope, which tsc checks as a whole.
      "no-restricted-globals": ["error", ...senders, "window", "self", "globalThis"],
      "no-restricted-properties": ["error", ...markup.map((property) => ({ property }))],
      "no-eval": "error",
      "no-new-func": "error",
      "no-var": "error",
      "prefer-const": "error",
      eqeqeq: "error",
      strict: ["error", "global"],
      "max-len": ["error", 124],
    },
  },
];
