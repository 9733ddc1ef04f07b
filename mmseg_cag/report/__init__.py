"""``report.html``, and the signs of health that need no target labels."""

from .hook import ReportHook
from .page import write_report

__all__ = ['ReportHook', 'write_report']
