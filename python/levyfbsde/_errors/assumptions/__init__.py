"""The paper's error bound, and a numerical probe of the assumptions under which it holds."""
