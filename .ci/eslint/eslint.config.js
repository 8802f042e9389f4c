import js from "@eslint/js";
import html from "eslint-plugin-html";
import globals from "globals";

export default [
  js.configs.recommended,
  { ignores: ["src/**"], languageOptions: { globals: globals.node } },
  { files: ["src/**/*.js", "**/*.html"], plugins: { html }, languageOptions: { globals: globals.browser } },
];
