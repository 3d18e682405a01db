import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target/", "examples/notes/eyrie-client/", "**/node_modules/"] },
  js.configs.recommended,
  { languageOptions: { globals: globals.browser } },
  { files: ["tests/**", "eslint.config.js"], languageOptions: { globals: globals.node } },
];
